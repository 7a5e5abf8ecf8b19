import pytest

import jaxblock as jb


@pytest.fixture
def read(tmp_path):
    """Save text or bytes and read them back as {column: values}, with None where a value is missing."""

    def read(content, **options):
        path = tmp_path / "trial.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = jb.read_table(path, **options)
        return table.astype(object).where(table.notna(), None).to_dict("list")

    return read


@pytest.fixture
def refusal(read):
    """The message with which a file is refused."""

    def refusal(content, **options):
        with pytest.raises(jb.JaxblockError) as caught:
            read(content, **options)
        return str(caught.value)

    return refusal
