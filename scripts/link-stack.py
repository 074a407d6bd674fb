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
SETTINGS += ("PETSC_DIR", "PETSC_ARCH")
# The activation of a conda environment tunes its MPI by these. Elsewhere they belong to one job.
CONDA_SETTINGS_BY_PREFIX = ("OMPI_MCA_", "UCX_", "FI_")
IS_CONDA = Path(sys.prefix, "conda-meta").is_dir()


def search_path() -> str:
    """Where the stack's programs are. The folder of a system's Python must not hide a module's."""
    beside_python = sys.prefix + "/bin"
    folders = [beside_python, os.environ["PATH"]]
    is_environment = IS_CONDA or sys.prefix != sys.base_prefix
    return os.pathsep.join(folders if is_environment else reversed(folders))


def settings() -> dict[str, str]:
    """The variables that the activation of this stack has set."""
    hooks = Path(sys.prefix, "etc/conda/activate.d").glob("*.sh") if IS_CONDA else ()
    scripts = "".join(hook.read_text() for hook in hooks)
    return {
        name: value
        for name, value in sorted(os.environ.items())
        if name in SETTINGS or (name.startswith(CONDA_SETTINGS_BY_PREFIX) and name in scripts)
    }


def search_paths(venv: Path) -> dict[str, str]:
    """The lists of folders that the stack needs."""
    paths = {name: os.environ[name] for name in SEARCH_PATHS if os.environ.get(name)}
    return paths | {"PATH": os.pathsep.join([str(venv / "bin"), search_path()])}


def activation(venv: Path) -> str:
    """Shell code that extends the search paths, and sets each setting unless the caller has."""
    lines = []
    for name, value in search_paths(venv).items():
        quoted = shlex.quote(value)
        extend = f'export {name}={quoted}"${{{name}:+:${name}}}"'
        lines.append(f'case "${{{name}:-}}" in {quoted}*) ;; *) {extend} ;; esac')
    for name, value in settings().items():
        lines.append(f'[ -n "${{{name}+set}}" ] || export {name}={shlex.quote(value)}')
    return "\n".join(lines) + "\n"


def package_paths(venv: Path) -> str:
    """A ``.pth`` file. ``--system-site-packages`` would miss a DOLFINx in a virtual environment."""
    added = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    users = [site.getusersitepackages()] if site.ENABLE_USER_SITE else []
    folders = [*map(os.path.abspath, added), *users, *site.getsitepackages()]
    # The settings come first, since one of those folders may hold such a file of its own.
    lines = [f"import os; os.environ.setdefault{pair!r}" for pair in settings().items()]
    lines += [f"import site; site.addsitedir({folder!r})" for folder in folders]
    # sys.executable, which pytest and notebooks start, bypasses the launcher and its activation.
    path = search_paths(venv)["PATH"]
    lines.append(
        f"import os; os.environ.get('PATH', '').startswith({path!r}) or "
        f"os.environ.update(PATH={path!r} + os.pathsep + os.environ.get('PATH', ''))"
    )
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
    mpiexec = shutil.which("mpiexec", path=search_path())
    subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    (packages,) = venv.glob(f"lib/{interpreter}*/site-packages")
    (packages / "stack.pth").write_text(package_paths(venv))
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
