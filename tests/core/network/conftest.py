import pytest

from support import links


@pytest.fixture
def link_files(_in_a_folder_of_its_own):
    links.write_files()
