import pytest

from sklearn_cas4dl.cli import main


@pytest.fixture
def cas4dl(capsys):
    """Run a command on study.toml in the working folder, and return all that it printed."""

    def cas4dl(action, *arguments, code=0):
        capsys.readouterr()
        assert main([action, "study.toml", *arguments]) == code
        return "".join(capsys.readouterr())

    return cas4dl
