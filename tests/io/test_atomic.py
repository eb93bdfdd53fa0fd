import pytest

from torchdoa.io._atomic import atomic_path


def test_the_file_appears_only_at_the_end_with_the_usual_permissions(tmp_path):
    target, usual = tmp_path / "out.png", tmp_path / "usual"
    usual.touch()
    with atomic_path(target) as temporary:
        temporary.write_text("new")
        assert (temporary.suffix, temporary.parent) == (".png", tmp_path)
        assert not target.exists()
    assert target.read_text() == "new"
    assert target.stat().st_mode == usual.stat().st_mode
    assert set(tmp_path.iterdir()) == {target, usual}


def test_a_failure_keeps_the_old_file_and_leaves_nothing(tmp_path):
    target = tmp_path / "out.csv"
    target.write_text("old")

    def interrupted():
        with atomic_path(target) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize(("name", "cause"), [("missing/out.csv", "not exist"), (".", "a folder")])
def test_a_bad_place_is_named(tmp_path, name, cause):
    with pytest.raises(ValueError, match=cause), atomic_path(tmp_path / name):
        pass
