"""Install the wheel alone in a new environment, and go from an empty folder to reports.

python tests/smoke.py lowest-direct|highest [PYTHON]
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
JOURNEYS = {
    "ocean": ["run config.toml --obs tracks.csv --out run.zarr --scheduler local --workers 2"],
    "epidemic": [
        "fit config.toml --obs observations.csv --out fitted.toml",
        "run fitted.toml --obs observations.csv --out run.zarr",
    ],
    "slow-fast": ["check config.toml", "run config.toml --obs observations.csv --out run.zarr"],
}


def main(resolution, python=sys.executable):
    variables = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")}
    with tempfile.TemporaryDirectory() as scratch:

        def run(*words, folder=scratch):
            subprocess.run(words, cwd=folder, env=variables, check=True)

        uv, home = (sys.executable, "-m", "uv", "--quiet"), Path(scratch, "environment")
        run(*uv, "build", "--wheel", "--out-dir", scratch, ROOT)
        run(*uv, "venv", "--python", python, home)
        install = *uv, "pip", "install", "--python", home
        run(*install, "--resolution", resolution, "--requirements", ROOT / "pyproject.toml")
        run(*install, "--no-deps", *Path(scratch).glob("*.whl"))
        command = home / ("Scripts" if os.name == "nt" else "bin") / "dask-hhpf"
        for kind, lines in JOURNEYS.items():
            (folder := Path(scratch, kind)).mkdir()
            for line in (
                f"init {kind}",
                *lines,
                "score run.zarr",
                "report run.zarr --out report.html",
            ):
                run(command, *line.split(), folder=folder)
            assert 'class="card healthy"' in (folder / "report.html").read_text("utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
