"""A batch as `lumigrad` runs one, with a job that costs nothing: cheap_job.py squares OUTPUT WORKERS [--resume]

Item 20 waits for as long as OUTPUT.hold exists, having written its process's number into it.
"""

import os
import time
from functools import partial
from pathlib import Path

from lumigrad.batch.run import Batch
from lumigrad.cli.main import app, main
from lumigrad.files import atomic


def square(hold, number):
    if number == 20 and hold.exists():
        hold.write_text(str(os.getpid()))
        while hold.exists():
            time.sleep(0.02)
    return f"{number**2:100}\n".encode()


@app.command()
def squares(output: Path, workers: int, resume: bool = False):
    batch = Batch(workers or None, threads=2, resume=resume)
    with batch.run(output, {}, partial(square, Path(f"{output}.hold")), range(60)) as saved, atomic(output) as scratch:
        scratch.write_bytes(b"".join(saved))


if __name__ == "__main__":
    main()
