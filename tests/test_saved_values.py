"""Odd but honest modules: each comes back whole, or ``td.save`` says why not."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchdoa as td
from torchdoa.storage import saved

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ARRAY, MATRIX = td.ULA(4), torch.arange(16.0).view(4, 4).triu()


class Tagged(torch.Tensor):
    pass


def reloaded(module, folder):
    td.save(module, folder / "module.pt")
    return td.load(folder / "module.pt")


def holding(value, place="attribute"):
    module = nn.Linear(2, 2)
    if place == "buffer":
        module.register_buffer("held", value)
    else:
        module.held = nn.Parameter(value) if place == "parameter" else value
    return module


@pytest.mark.parametrize("place", ["attribute", "buffer", "parameter"])
@pytest.mark.parametrize(
    "make",
    [
        MATRIX.to_sparse,
        lambda: torch.sparse_coo_tensor([[0, 0]], [1.0, 2.0], (3,)),
        MATRIX.to_sparse_csr,
        MATRIX.to_sparse_csc,
        lambda: MATRIX.to_sparse_bsr((2, 2)),
        lambda: MATRIX.to_sparse_bsc((2, 2)),
        lambda: MATRIX[0].expand(10**4, 4),
        lambda: MATRIX.T[::2],
        lambda: (MATRIX * 1j).conj(),
        lambda: MATRIX.to(torch.float8_e4m3fn),
        lambda: torch.empty(10**6, 0),
    ],
)
def test_tensors_of_any_layout_survive(make, place, tmp_path):
    module = nn.Sequential(holding(make(), place), holding(make(), place))
    before, after = module[1].held, reloaded(module, tmp_path)[1].held
    assert type(after) is type(before)
    torch.testing.assert_close(after, before, rtol=0, atol=0)


def test_quantised_and_nested_tensors_survive(tmp_path):
    rows = [MATRIX[0], MATRIX[1, :2]]
    values = [
        torch.nested.nested_tensor(rows),
        torch.quantize_per_tensor(MATRIX, 1, 0, torch.qint8),
    ]
    nested, quantised = reloaded(holding(values), tmp_path).held
    torch.testing.assert_close(list(nested.unbind()), rows)
    assert torch.equal(quantised.dequantize(), MATRIX)


def test_a_subclass_of_tensor_survives_once_torch_trusts_it(tmp_path):
    with torch.serialization.safe_globals([Tagged]):
        held = reloaded(holding(MATRIX.as_subclass(Tagged), "buffer"), tmp_path).held
    assert type(held) is Tagged
    assert torch.equal(held, MATRIX)


def looped():
    items = []
    items.append(items)
    return holding(items)


def with_attribute(module, **attributes):
    vars(module).update(attributes)
    return module


def with_a_buffer_of_its_own():
    solver = td.FISTA(ARRAY)
    solver.register_buffer("links", MATRIX.to_sparse())
    return solver


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: holding(MATRIX.to("meta")), r"Linear\.held .*meta"),
        (lambda: holding(MATRIX.to("meta"), "parameter"), r"Linear\.held .*meta"),
        (lambda: holding(MATRIX.as_subclass(Tagged), "buffer"), r"Linear\.held is a Tagged"),
        (lambda: holding(torch.nested.nested_tensor([MATRIX]), "buffer"), r"Linear\.held .*nested"),
        (lambda: holding(np.ma.array([1, 2], mask=[0, 1])), r"Linear\.held is a MaskedArray"),
        (lambda: holding(np.ones(2, np.longdouble)), r"Linear\.held is a ndarray"),
        (lambda: holding((MATRIX / 0).to_sparse(), "parameter"), "held is not finite"),
        (looped, "holds itself"),
        (lambda: with_attribute(nn.Identity(), forward=torch.relu), r"Identity\.forward"),
        (with_a_buffer_of_its_own, "reading it back fails.*links"),
    ],
)
def test_what_no_file_can_hold_is_refused_by_name(make, cause, tmp_path):
    path = tmp_path / "module.pt"
    path.write_text("earlier")
    with pytest.raises(ValueError, match=cause):
        td.save(make(), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_a_checkpoint_keeps_the_other_weights():
    record = saved.describe(holding(MATRIX.to("meta"), "buffer"))
    assert "Linear.held" in record["obstacle"]
    assert list(record["state"]) == ["weight", "bias"]


class Defaults(nn.Module):
    activation, finish, width = staticmethod(torch.relu), None, 3


def test_attributes_may_hide_defaults_and_unused_methods(tmp_path):
    attributes = {"activation": torch.tanh, "finish": torch.relu, "width": 4, "type": "wide"}
    loaded = reloaded(with_attribute(Defaults(), **attributes), tmp_path)
    assert {name: getattr(loaded, name) for name in attributes} == attributes


class Plain(nn.Module):
    def activation(self, x):
        return x


def test_an_activation_may_replace_a_method_of_a_plain_module(tmp_path):
    module = with_attribute(Plain(), activation=torch.tanh)
    assert reloaded(module, tmp_path).activation is torch.tanh


class Swapped(td.LISTA):
    """Has a module and a parameter where its base keeps None."""

    def __init__(self):
        super().__init__(ARRAY, iterations=2, learnable="step")
        self.refiner, self.weights = nn.Tanh(), nn.Parameter(torch.ones(1))


def test_a_member_takes_the_place_of_an_attribute(tmp_path):
    loaded = reloaded(Swapped(), tmp_path)
    assert (type(loaded.refiner), loaded.weights.item()) == (nn.Tanh, 1)


class Learned(td.SteeringDictionary):
    def __init__(self):
        super().__init__(ARRAY)
        self.squash = nn.Tanh()

    def columns_for(self, *places):
        return self.squash(super().columns_for(*places)) + torch.zeros(10**7)[0]


def test_a_users_own_code_may_run_modules_and_allocate(tmp_path):
    solver = td.LISTA(Learned(), iterations=2)
    assert torch.equal(reloaded(solver, tmp_path).dictionary.columns(), solver.dictionary.columns())


def coupled():
    array = td.CalibratedArray(td.ULA(2200), learnable="coupling")
    return td.FISTA(td.SteeringDictionary(array, [0, 1]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: td.LISTA(td.ULA(64), structure="untied", iterations=120),
        lambda: td.FISTA(ARRAY, learnable=True, iterations=400, correction=1024),
        coupled,
        lambda: nn.Sequential(*[nn.TransformerEncoderLayer(4, 2, 4)] * 300),
        lambda: nn.Sequential(*[nn.Sequential(*[nn.ReLU()] * 100)] * 100),
    ],
)
def test_large_and_much_shared_modules_survive(make, tmp_path):
    module = make()
    loaded = reloaded(module, tmp_path)
    assert len(list(loaded.modules())) == len(list(module.modules()))
    torch.testing.assert_close(loaded.state_dict(), module.state_dict(), rtol=0, atol=0)


def test_an_array_of_the_other_byte_order_survives(tmp_path):
    assert reloaded(holding(np.array([1.5, 2], ">f4")), tmp_path).held.tolist() == [1.5, 2]


KEYS = (
    st.none()
    | st.integers()
    | st.floats(allow_nan=False)
    | st.text(max_size=3)
    | st.sampled_from([(), (1, "a"), range(10**15), torch.int8, 1j])
)
VALUES = st.recursive(
    KEYS | st.sets(KEYS, max_size=3) | st.frozensets(KEYS, max_size=3),
    lambda values: (
        st.lists(values, max_size=3)
        | values.map(lambda shared: (shared, shared))
        | st.dictionaries(KEYS, values, max_size=3)
    ),
    max_leaves=8,
)


@given(VALUES)
def test_any_plain_value_survives(tmp_path_factory, value):
    assert reloaded(holding(value), tmp_path_factory.getbasetemp()).held == value
