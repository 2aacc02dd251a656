"""Real `mpiexec` jobs for tests, with a time-out that leaves no process behind."""

from taofw.testing._launch import finish, launch

__all__ = ["finish", "launch", "run"]


def run(ranks, *arguments, timeout=120, check=True, env=None, cwd=None):
    """Run `python *arguments` on `ranks` ranks. With `check`, it must exit with status 0."""
    done = finish(launch(ranks, *arguments, env=env, cwd=cwd), timeout)
    assert not (check and done.returncode), (
        f"the job exited with {done.returncode}\n{done.stdout}\n{done.stderr}"
    )
    return done
