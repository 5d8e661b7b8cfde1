import pytest

from stabjax.base.checks import InputError
from stabjax.files.reader import read


@pytest.fixture(scope="session")
def read_text(tmp_path_factory):
    """Save text or bytes as data.txt, and read it."""
    path = tmp_path_factory.mktemp("files") / "data.txt"

    def run(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return run


@pytest.fixture(scope="session")
def refusal(read_text):
    """The one line with which a file is refused."""

    def run(content, **options):
        with pytest.raises(InputError) as caught:
            read_text(content, **options)
        assert "\n" not in str(caught.value)
        return str(caught.value)

    return run
