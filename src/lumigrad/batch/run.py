"""A resumable batch: the ordered map and the journal together."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lumigrad.batch.jobs import Job, already_done, record_done
from lumigrad.batch.journal import Journal, Progress, journal, journal_path
from lumigrad.batch.pool import pool


@dataclass(frozen=True)
class Batch:
    """How to run. Nothing here changes a result, so all of it may differ when a run is resumed."""

    workers: int | None = None
    scheduler: str | None = None
    threads: int = 1
    resume: bool = False
    force: bool = False
    progress: Progress = lambda done, total: None

    @contextmanager
    def run(
        self,
        output: str | Path,
        job: Job,
        function: Callable[[Any], bytes],
        numbers: Sequence[int],
        load: Callable[[int], Any] = int,
        output_settings: Job | None = None,
    ) -> Iterator[Journal]:
        """Yield `function(load(number))` for all `numbers`, from which the block writes `output`.

        `load` runs here and `function` on the workers, which therefore need no access to the input
        files. `output_settings` are those that change how the results are written but not the
        results, so they may differ from an unfinished run's but not from a finished one's.
        """
        whole_job = {**job, **(output_settings or {})}
        finished = Path(output).exists() and not journal_path(output).exists()
        if finished and self.resume and not self.force:
            raise already_done(output, whole_job)
        with journal(output, job, self.resume, self.force) as saved:
            if remaining := numbers[len(saved) :]:
                with pool(self.workers, self.scheduler, self.threads) as map_:
                    self.progress(len(saved), len(numbers))
                    for record in map_(function, map(load, remaining)):
                        saved.append(record)
                        self.progress(len(saved), len(numbers))
            yield saved
            record_done(output, whole_job)
