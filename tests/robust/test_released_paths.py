"""The room's names under ``torchdoa.solvers``, where they were released."""

import pickle
import subprocess
import sys

import pytest

import torchdoa as td


@pytest.mark.parametrize("name", td.robust.__all__)
def test_each_name_is_the_same_object_under_solvers(name):
    if name != "Doubt":
        assert getattr(td.solvers, name) is getattr(td.robust, name)
    assert getattr(td.solvers.robust_ml, name) is getattr(td.robust, name)


@pytest.mark.parametrize("module", [td.solvers, td.solvers.robust_ml])
def test_an_unknown_name_is_refused(module):
    with pytest.raises(AttributeError, match=f"{module.__name__}.*Missing"):
        module.Missing  # noqa: B018


def test_a_pickle_finds_the_class_in_its_released_module():
    assert pickle.loads(b"ctorchdoa.solvers.robust_ml.solver\nRobustML\n.") is td.RobustML


@pytest.mark.slow
def test_the_solvers_load_this_room_only_when_asked():
    program = (
        "import sys, torchdoa.solvers.robust_ml\n"
        "assert 'torchdoa.robust' not in sys.modules\n"
        "from torchdoa.solvers import *\n"
        "print(RobustML.__module__, estimate.__name__)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.split() == ["torchdoa.robust.solver", "estimate"]
