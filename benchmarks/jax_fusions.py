"""Look in our compiled programs for the fusion that jaxlib 0.10.2 gets wrong on CPUs (jax-ml/jax#39103).

That is a matrix product and a sum in one kernel of the YNNPACK library, which may leave the end of a long axis wrong.
The script first shows the fault, then runs the commands with XLA writing out all that it compiles.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

FAULT = """
import jax, numpy as np
points = np.random.default_rng(0).normal(size=(40_000, 3)).astype("f4")
squares = jax.jit(lambda turn, points: ((turn @ points.T) ** 2).sum(axis=0))(np.eye(3, dtype="f4"), points)
wrong = np.count_nonzero(~np.isclose(squares, (points**2).sum(axis=1), rtol=1e-3))
print(f"jax {jax.__version__} gets {wrong} of {len(points)} lengths wrong")
"""
FLASH = '[[run]]\nname = "z{0}"\nsource = "isotropic"\nposition_m = [0, 1, {0}]\nwavelength_nm = 405\nphotons = 1e6\n'
COMMANDS = [
    "simulate -d {detector} --particle mu --energy 1000 -n 1 --generator emitter -o events.h5",
    "reconstruct events.h5 -o fits.csv",
    "reconstruct events.h5 --particle mu --method rays -o rays.csv",
    "predict runs.toml --sample -o counts.csv",
    "calibrate runs.toml -o calibrated",
]


def report(label: str, arguments: list[str], folder: Path) -> None:
    """Run Python, and list the kernels of YNNPACK that hold both a product and a sum."""
    dump = Path(tempfile.mkdtemp(dir=folder))
    environment = os.environ | {"XLA_FLAGS": f"--xla_dump_to={dump} --xla_dump_hlo_as_text", "LUMIGRAD_CACHE": "off"}
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True)
    kernels = []
    for path in dump.glob("*cpu_after_optimizations.txt"):
        text = path.read_text()
        for name in re.findall(r"calls=(%[\w.-]+).*__ynn_fusion", text):
            kernels.append(text.partition(f"\n{name} (")[2].partition("\n}")[0])
    suspects = [kernel for kernel in kernels if " dot(" in kernel and " reduce(" in kernel]
    print(f"{label}: {len(suspects)} of {len(kernels)} YNNPACK kernels hold a product and a sum", flush=True)
    for kernel in suspects:
        print("   ", " ".join(re.findall(r"= (\w+\[[\d,]*\])\S* (?:dot|reduce)\(", kernel)), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--detector", default="hyper-k", help="a preset")
    detector = parser.parse_args().detector
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        runs = f'detector = "{detector}"\ncounts = "counts.csv"\n' + FLASH.format(-1) + FLASH.format(1)
        (folder / "runs.toml").write_text(runs)
        report("the fault", ["-c", FAULT], folder)
        for command in COMMANDS:
            words = command.format(detector=detector).split()
            report(" ".join(words), ["-m", "lumigrad", *words], folder)


if __name__ == "__main__":
    main()
