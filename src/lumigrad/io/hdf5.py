"""Opening and creating HDF5 files, wherever they are kept and whoever else has them open."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

import h5py

from lumigrad.errors import InputError
from lumigrad.files import atomic
from lumigrad.io import limits
from lumigrad.io.tables.damage import damaged

COMPRESSION = {"compression": "gzip", "shuffle": True, "fletcher32": True}
_OPEN_ELSEWHERE = re.compile(r"already open|flag values don't match|unable to lock")


def open_hdf5(path: str | Path) -> h5py.File:
    """Open a file to read it.

    HDF5's usual lock comes first, because all who open a file within one program have to agree on
    it. It cannot be had while another program writes, nor on some NFS and Lustre systems.
    """
    with damaged(path, "HDF5"):
        with suppress(OSError):
            return h5py.File(path, "r", rdcc_nbytes=1 << 20)
        try:
            return h5py.File(path, "r", rdcc_nbytes=1 << 20, locking=False)
        except OSError as error:
            if not _OPEN_ELSEWHERE.search(str(error)):
                raise
    raise InputError(
        f"{path}: the file is open elsewhere for writing; close it there, or if that program "
        "has crashed, clear the mark that it left with: h5clear -s FILE"
    )


@contextmanager
def create_hdf5(path: str | Path) -> Iterator[h5py.File]:
    """Yield a new file, which appears whole or not at all.

    It needs no lock, as nobody else knows its name until it is closed. With no chunk cache, a full
    disk is an error at the write that meets it.
    """
    try:
        with atomic(path) as scratch, h5py.File(scratch, "w", rdcc_nbytes=0, locking=False) as file:
            yield file
    except RuntimeError as error:  # This is how h5py reports a failure to flush.
        if not (code := re.search(r"errno = (\d+)", f"{error} {error.__context__}")):
            raise
        number = int(code[1]) or errno.EIO
        raise OSError(number, os.strerror(number), str(path)) from error


def find_dataset(file: h5py.File, name: str, depth: int = 0) -> h5py.Dataset | None:
    """The dataset of this name, if there is one. It is refused unless its values can be read.

    Where they are in another file that is gone, HDF5 itself would give zeros and no error. `depth`
    counts the files that have led to this one.
    """
    place = f"{file.filename}, dataset {name!r}"
    limits.NESTING.check(depth, place)
    link = file.get(name, getlink=True) if name in file else None
    if isinstance(link, h5py.ExternalLink):
        _require_source(file, link.filename, link.path, place, depth)
    found = file.get(name)
    if not isinstance(found, h5py.Dataset):
        return None
    if found.is_virtual:
        for source in dict.fromkeys((s.file_name, s.dset_name) for s in found.virtual_sources()):
            _require_source(file, *source, place, depth)
    _require_filters(found, place)
    return found


def _require_source(file: h5py.File, source: str, name: str, place: str, depth: int) -> None:
    """Refuse a dataset that takes its values from `name` in the file `source`, if that is gone."""
    if "%b" in source + name:  # A numbered series, which is as long as the files that exist.
        return
    path = _source_path(Path(file.filename), source.replace("%%", "%"))
    if path is None:
        raise InputError(
            f"{place}: its values are kept in {source}, which is missing; "
            "put that file back beside this one"
        )
    with open_hdf5(path) as other:
        if find_dataset(other, name, depth + 1) is None:
            raise InputError(
                f"{place}: its values are kept in {source}, which has no dataset {name!r}; "
                "put the right file back"
            )


def _source_path(parent: Path, source: str) -> Path | None:
    """The file that `parent` calls `source`, from the places in which HDF5 looks for it."""
    if source == ".":
        return parent
    path = Path(source)
    prefixes = (os.environ.get(f"HDF5_{kind}_PREFIX", "") for kind in ("VDS", "EXT"))
    listed = os.pathsep.join(prefixes).replace("${ORIGIN}", str(parent.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, listed)), parent.parent, Path(), parent.resolve().parent]
    if path.is_absolute():
        candidates = [path, *(folder / path.name for folder in folders)]
    else:
        candidates = [folder / path for folder in folders]
    return next(filter(Path.is_file, candidates), None)


def _require_filters(dataset: h5py.Dataset, place: str) -> None:
    """Load the compression filters that h5py lacks, such as Blosc, LZ4 and Zstandard."""
    properties = dataset.id.get_create_plist()
    for position in range(properties.get_nfilters()):
        number, _, _, name = properties.get_filter(position)
        if h5py.h5z.filter_avail(number):
            continue
        with suppress(ImportError):
            import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(number):
            label = name.decode(errors="replace").partition(";")[0][:40]
            raise InputError(
                f"{place}: it needs the compression filter {number} ({label or 'unnamed'}); "
                "get the usual ones with: pip install hdf5plugin, or set HDF5_PLUGIN_PATH"
            )
