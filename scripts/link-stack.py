"""Usage: PYTHON scripts/link-stack.py FOLDER

Makes a virtual environment that sees this Python's packages. Its ``python`` and ``mpiexec`` are
scripts that restore what the activation of this stack has set, so they work without it.
"""

import os
import shlex
import shutil
import site
import subprocess
import sys
import sysconfig
from pathlib import Path

SEARCH_PATHS = ("PATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "PKG_CONFIG_PATH")
# The compiler of forms, and the settings of PETSc and MPI.
SETTINGS = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "CONDA_BUILD_SYSROOT", "SDKROOT", "OPAL_PREFIX")
SETTINGS_BY_PREFIX = ("PETSC_", "OMPI_MCA_", "UCX_", "FI_")


def activation(venv: Path) -> str:
    """Shell code that extends the search paths, and sets each setting unless the caller has."""
    variables = dict(os.environ)
    variables["PATH"] = os.pathsep.join([str(venv / "bin"), sys.prefix + "/bin", variables["PATH"]])
    lines = []
    for name, value in sorted(variables.items()):
        quoted = shlex.quote(value)
        if name in SEARCH_PATHS and value:
            extend = f'export {name}={quoted}"${{{name}:+:${name}}}"'
            lines.append(f'case "${{{name}:-}}" in {quoted}*) ;; *) {extend} ;; esac')
        elif name in SETTINGS or name.startswith(SETTINGS_BY_PREFIX):
            lines.append(f'[ -n "${{{name}+set}}" ] || export {name}={quoted}')
    return "\n".join(lines) + "\n"


def package_paths() -> str:
    """A ``.pth`` file. ``--system-site-packages`` would miss a DOLFINx in a virtual environment."""
    added = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    users = [site.getusersitepackages()] if site.ENABLE_USER_SITE else []
    folders = [*map(os.path.abspath, added), *site.getsitepackages(), *users]
    lines = [f"import site; site.addsitedir({folder!r})" for folder in folders]
    if any((lib := Path(sys.prefix, "lib")).glob("libmpi.*")):
        # A wheel of mpi4py looks for MPI under its own prefix.
        lines.insert(0, f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(lib)!r})")
    return "\n".join(lines) + "\n"


def write_launcher(script: Path, program: Path | str) -> None:
    """A script that runs a program in the stack."""
    stack, command = (shlex.quote(str(p)) for p in (script.with_name("stack.sh"), program))
    script.unlink(missing_ok=True)
    script.write_text(f'#!/bin/sh\n. {stack}\nexec {command} "$@"\n')
    script.chmod(0o755)


def main(venv: Path) -> None:
    programs, interpreter = venv / "bin", f"python{sysconfig.get_python_version()}"
    launchers = [programs / "python", programs / "python3"]
    for path in (*launchers, programs / interpreter, programs / "mpiexec"):
        path.unlink(missing_ok=True)
    mpiexec = shutil.which("mpiexec", path=sys.prefix + "/bin") or shutil.which("mpiexec")
    subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    (packages,) = venv.glob(f"lib/{interpreter}*/site-packages")
    (packages / "stack.pth").write_text(package_paths())
    (programs / "stack.sh").write_text(activation(venv))

    # The links of a new environment may lead through the two that become scripts.
    real = (programs / interpreter).resolve()
    (programs / interpreter).unlink()
    (programs / interpreter).symlink_to(real)
    for launcher in launchers:
        write_launcher(launcher, programs / interpreter)
    if mpiexec:
        write_launcher(programs / "mpiexec", mpiexec)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
