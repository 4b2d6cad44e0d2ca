"""`python -m stim_insitu`."""

from stim_insitu._command.main import run

if __name__ == "__main__":
    run()
