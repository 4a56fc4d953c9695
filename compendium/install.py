"""Install the library as a newcomer would, away from the checkout, and run the code of the README and docs.

    python -m compendium.install [wheel | git]

The Python blocks of a page run in order, in one process, in an empty folder. A block marked
`python title="sketch"` needs the reader's own files, and is left out.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

from compendium import ROOT


def install(source: str, scratch: Path) -> Path:
    """The Python of a new environment that holds the library and its required dependencies alone."""
    venv.create(scratch / "env")
    venv.create(scratch / "tools", with_pip=True)
    python, pip = scratch / "env" / "bin" / "python", [str(scratch / "tools" / "bin" / "pip"), "-q"]
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":  # Built from a copy, so that no stale build folder can slip into it.
        copy = scratch / "source"
        shutil.copytree(
            ROOT / "thesis_lib", copy / "thesis_lib", ignore=shutil.ignore_patterns("__pycache__")
        )
        for name in ("pyproject.toml", "README.md", "LICENSE"):
            shutil.copy(ROOT / name, copy)
        subprocess.run([*pip, "wheel", "--no-deps", "-w", scratch, copy], check=True)
        target = str(next(scratch.glob("*.whl")))
    options = ["--no-compile", "-c", str(ROOT / "constraints.txt")]  # Python compiles what is imported.
    subprocess.run([*pip, "--python", python, "install", *options, target], check=True)
    return python


def run_pages(python: Path, scratch: Path) -> list[str]:
    """The pages whose code failed."""
    left_out = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in left_out}
    environment |= {"MPLBACKEND": "Agg", "THESIS_LIB_PROGRESS": "0"}
    failed = []
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]:
        if blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL):
            folder, start = Path(tempfile.mkdtemp(dir=scratch)), time.perf_counter()
            (folder / "example.py").write_text("\n".join(blocks), "utf-8")
            run = subprocess.run(
                [python, "example.py"], cwd=folder, env=environment, stdout=subprocess.DEVNULL
            )
            print(f"{page.name}: {'FAILED' if run.returncode else 'ok'}, {time.perf_counter() - start:.0f} s")
            failed += [page.name] if run.returncode else []
    return failed


if __name__ == "__main__":
    if sys.argv[1:] not in (["wheel"], ["git"]):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as name:
        sys.exit(bool(run_pages(install(sys.argv[1], Path(name)), Path(name))))
