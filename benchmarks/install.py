"""Install lumigrad outside the checkout, from a wheel and from a git URL, and time a first `lumigrad demo` in each.

The wheel holds the working tree, and the git URL gives the last commit. It needs git and a package index.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def build_wheel(folder: Path) -> Path:
    """Exit if it lacks any file of the package, such as an emitter's tables."""
    subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", folder, ROOT], check=True)
    (wheel,) = folder.glob("lumigrad-*.whl")
    files = (path for path in (ROOT / "src" / "lumigrad").rglob("*") if path.is_file() and path.suffix != ".pyc")
    wanted = {path.relative_to(ROOT / "src").as_posix() for path in files}
    with zipfile.ZipFile(wheel) as archive:
        if missing := wanted - set(archive.namelist()):
            sys.exit(f"{wheel.name} lacks {', '.join(sorted(missing))}")
    data = sorted(Path(name).name for name in wanted if not name.endswith(".py"))
    print(f"{wheel.name}: {wheel.stat().st_size / 1e6:.1f} MB, with {', '.join(data)}", flush=True)
    return wheel


def time_demo(name: str, requirement: str, folder: Path) -> None:
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("PYTHON", "JAX_"))}
    environment["LUMIGRAD_CACHE"] = str(folder / "cache")

    def seconds(*command: str | Path) -> float:
        start = time.perf_counter()
        subprocess.run(command, cwd=folder, env=environment, check=True)
        return time.perf_counter() - start

    folder.mkdir()
    install_s = seconds(sys.executable, "-m", "venv", "venv")
    install_s += seconds(folder / "venv/bin/python", "-m", "pip", "install", "--quiet", requirement)
    demo_s = seconds(folder / "venv/bin/lumigrad", "demo", "-o", "demo")
    if missing := {"events.h5", "fits.csv", "event.png"} - {path.name for path in (folder / "demo").iterdir()}:
        sys.exit(f"the demo wrote no {', '.join(sorted(missing))}")
    print(f"{name}: installed in {install_s:.0f} s; the demo took {demo_s:.1f} s with an empty cache", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("build", "wheel", "git"), help="build just checks what the wheel holds")
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory(prefix="lumigrad-install-") as scratch:
        folder = Path(scratch)
        if only != "git":
            wheel = build_wheel(folder)
            if only != "build":
                time_demo("wheel", str(wheel), folder / "wheel")
        if only in (None, "git"):
            time_demo("git URL", f"git+{ROOT.as_uri()}", folder / "git")


if __name__ == "__main__":
    main()
