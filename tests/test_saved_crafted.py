"""Files that ``td.save`` would not write: they run nothing, and are refused at little cost."""

import codecs
import io
import pickle
import struct
import time
import tracemalloc
import zipfile
from collections import OrderedDict
from functools import cache
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchdoa as td
from torchdoa.penalties import L1
from torchdoa.storage import saved

ARRAY = td.ULA(4)
CHECKPOINT = Path(__file__).parent / "fixtures" / "checkpoint_v1.ckpt"
CALLS = []


class Marker(nn.Module):
    def forward(self, *args, **kwargs):
        CALLS.append(args)


class Mine(td.FISTA):
    def helper(self):
        return self.iterations


class MyArray(td.Array):
    pass


class MyPenalty(L1):
    pass


class Call:
    """Pickles as a call."""

    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("crafted") / "crafted.pt"


def held(module):
    return {"module": saved.describe(module)}


def assert_refused(path, message, read=td.load):
    CALLS.clear()
    start = time.process_time()
    with pytest.raises(ValueError, match=rf"cannot read .*crafted\.pt: .*{message}"):
        read(path)
    assert time.process_time() - start < 1
    assert not CALLS


def assert_record_refused(record, path, message):
    saved.write({saved.KEY: record}, path)
    assert_refused(path, message)


def doubled(levels, kind=list):
    nested = kind([0])
    for _ in range(levels):
        nested = kind([nested, nested])
    return nested


def entries_of(content):
    torch.save(content, file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write_entries(entries, path, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("name", [*vars(nn.Module()), "_compiled_call_impl", "forward", "__dict__"])
def test_nothing_replaces_the_machinery_of_a_module(name, path):
    for value in (held(Marker()), {"OrderedDict": [(0, held(Marker()))]}, None):
        record = saved.describe(nn.Identity())
        record["attributes"][name] = value
        assert_record_refused(record, path, f"{name} replaces|special method")


@pytest.mark.parametrize(
    ("module", "names"),
    [
        (nn.Identity(), ["train", "to", "parameters", "_load_from_state_dict", "__deepcopy__"]),
        (Mine(ARRAY), ["update", "helper", "has_fixed_depth", "precision", "source_limit"]),
        (MyArray([0, 0.5]), ["manifold", "sensors"]),
    ],
)
def test_no_module_or_function_hides_a_method(module, names, path):
    for name in names:
        for value in (held(Marker()), {"activation": "torch.relu"}):
            record = saved.describe(module)
            record["attributes"][name] = value
            assert_record_refused(record, path, name)


def test_no_module_hides_the_method_of_a_penalty(path):
    record = saved.describe(td.ProximalGradient(ARRAY, MyPenalty(1.0)))
    record["settings"]["penalty"]["module"]["attributes"]["prox"] = held(Marker())
    assert_record_refused(record, path, "prox hides")


@pytest.mark.parametrize(
    ("group", "name", "message"),
    [
        ("_parameters", "weight", "among the parameters"),
        ("_buffers", "mean", "among the buffers"),
        ("_modules", "a.b", "among the modules"),
        ("_modules", "__deepcopy__", "special method"),
        ("_modules", "in_features", "two things"),
    ],
)
def test_members_keep_to_their_kind(group, name, message, path):
    record = saved.describe(nn.Linear(1, 1))
    record[group][name] = held(Marker())
    assert_record_refused(record, path, message)


def test_a_module_does_not_pass_for_an_object_with_that_method(path):
    record = saved.describe(td.LISTA(td.SteeringDictionary(ARRAY).of_sensors([0, 1])))
    array = record["dictionary"]["array"]
    array["_modules"]["whole"] = held(nn.ModuleDict({"manifold": Marker()}))
    assert_record_refused(record, path, "would run a Marker")
    assert not nn.modules.module._global_forward_pre_hooks


def named(module, name):
    return {"class": {"module": module, "name": name, "in_script": False}}


@pytest.mark.parametrize(
    ("module", "change", "message"),
    [
        (nn.Identity(), named("torch", "ScriptModule"), "never does"),
        (nn.Identity(), named("torchdoa", td.Wideband.__name__), "never does"),
        (Mine(ARRAY), named("torchdoa", "FISTA"), "never does"),
        (Mine(ARRAY), {"built_in": False}, "no FISTA"),
        (td.FISTA(ARRAY), {"built_in": False}, "no FISTA"),
        (Mine(ARRAY), {"_modules": {"dictionary": held(Marker())}}, "dictionary is given twice"),
        (Mine(ARRAY), {"schedules": [held(Marker())]}, "list of names"),
        (nn.Identity(), {"version": "2"}, "not a torchdoa solver"),
        (nn.Identity(), {"state": {"weight": 1}}, "named tensors"),
    ],
)
def test_classes_are_stored_only_as_the_writer_stores_them(module, change, message, path):
    assert_record_refused(saved.describe(module) | change, path, message)


LONG = {"range": (0, 10**10, 1)}


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"set": LONG}, "would not write"),
        ({"frozenset": LONG}, "would not write"),
        ({"dict": [LONG]}, "would not write"),
        ({"set": {"tensor": torch.empty(10**10, 0)}}, "would not write"),
        ({"tensor": torch.zeros(1).expand(10**10)}, "larger than the file"),
        ({"array": torch.zeros(200).as_strided([10] * 9, [1] * 9)}, "larger than the file"),
        ([{"tensor": row} for row in torch.zeros(4000).unfold(0, 3000, 100)], "larger than"),
        (doubled(10), "several places"),
        (doubled(60), "repeats its own parts"),
        (torch.zeros(1), "writes none"),
        (Call(bytearray, 10**10), "not a torchdoa solver"),
        (Call(torch.Tensor, 10**5, 10**5), "not a torchdoa solver"),
        (Call(torch.UntypedStorage, 10**10), "not a torchdoa solver"),
        (Call(set, torch.empty(10**10, 0)), "not a torchdoa solver"),
        (Call(OrderedDict, torch.empty(10**10, 0)), "not a torchdoa solver"),
        (Call(set, [doubled(60, tuple)]), "repeats its own parts"),
        (Call(codecs.encode, b"0", "hex"), "not a torchdoa solver"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_small_value_does_not_become_a_large_one(value, message, path):
    record = saved.describe(nn.Identity())
    record["attributes"]["tags"] = value
    assert_record_refused(record, path, message)


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("FISTA", {"iterations": 10**5, "correction": 1024}, "values that it does not hold"),
        ("LISTA", {"iterations": 6 * 10**4, "structure": "untied"}, "values that it does not hold"),
        ("FISTA", {"lam": doubled(19)}, "several places|repeats"),
        ("ALICE", {"inner_tol": LONG}, "no setting"),
        ("FISTA", {"learnable": {"tensor": torch.empty(10**10, 0)}}, "no setting"),
        ("FISTA", {"newton": held(Marker())}, "no setting"),
    ],
)
def test_settings_allocate_only_what_the_file_holds(kind, changes, message, path):
    record = saved.describe(getattr(td, kind)(ARRAY, iterations=2, learnable=True))
    record["settings"] |= changes
    assert_record_refused(record, path, message)


def test_a_count_of_sensors_allocates_only_what_the_file_holds(path):
    record = saved.describe(td.SBL(ARRAY, learnable=True, coloured_noise=True))
    record["state"]["dictionary.array.positions"] = torch.arange(4096.0)
    assert_record_refused(record, path, "values that it does not hold")


@pytest.mark.parametrize("dictionary", [td.SteeringDictionary(ARRAY), td.Dictionary([0], 4, 4)])
@pytest.mark.parametrize(
    ("axes", "facing", "message"),
    [
        (["angles", "elevations"], None, "1,000,000 points"),
        (["angles", "elevations"], [0.0, 0.0, -1.0], "1,000 points"),
        (["angles", "elevations", "ranges"], None, "past the limit"),
    ],
)
def test_a_grid_has_as_many_points_as_the_file_holds(dictionary, axes, facing, message, path):
    record = saved.describe(dictionary)
    record["grid"] |= dict.fromkeys(axes, torch.linspace(1, 89, 1000).double()) | {"facing": facing}
    assert_record_refused(record, path, message)


def test_a_recurrent_layer_does_not_invent_layers(path):
    record = saved.describe(nn.GRU(1, 1))
    record["attributes"] |= {"num_layers": 10**9, "_all_weights": [[0]]}
    assert_record_refused(record, path, "list of names")


def test_shared_modules_are_not_walked_for_ever(path):
    record = saved.describe(nn.Identity())
    for level in range(100):
        children = {name: {"module": record} for name in ("ab" if level < 11 else "a")}
        record = saved.describe(nn.Sequential()) | {"_modules": children}
    assert_record_refused(record, path, "repeats its modules")


def test_sparse_indices_must_fit(path):
    record = saved.describe(nn.Identity())
    outside = torch.sparse_coo_tensor([[10**9]], [1.0], (2,), check_invariants=False)
    record["attributes"]["links"] = {"tensor": outside}
    assert_record_refused(record, path, "indices")


@pytest.mark.parametrize(
    ("instructions", "message"),
    [
        (b"})" + b"\x85" * 10**5 + b"Ns", "nested more than"),
        (b"]q\x00h\x00a", "holds itself"),
        (b"\x96" + struct.pack("<Q", 2**40), "corrupt"),
    ],
    ids=["deep key", "cycle", "long bytes"],
)
def test_odd_pickles_are_refused(instructions, message, path):
    write_entries(entries_of(0) | {"archive/data.pkl": b"\x80\x02" + instructions + b"."}, path)
    assert_refused(path, message)


def test_a_tensor_reaches_no_further_than_its_entry(path):
    entries = entries_of({saved.KEY: saved.describe(nn.Linear(8, 8))})
    write_entries(entries | {"archive/data/0": b"0000"}, path)
    assert_refused(path, "not a torchdoa solver")


def test_only_plain_archives_are_read(path):
    entries = entries_of({saved.KEY: saved.describe(nn.Identity())})
    write_entries(entries, path, zipfile.ZIP_DEFLATED)
    assert_refused(path, "not a torchdoa solver")
    write_entries(entries | {"archive/DATA.PKL": b""}, path)
    assert_refused(path, "not a torchdoa solver")


def test_torch_reads_nothing_but_what_was_checked(path):
    # A zip is found from the end of a file, but torch picks its format from the start.
    write_entries(entries_of({saved.KEY: saved.describe(nn.Identity())}), path)
    path.write_bytes(pickle.dumps(Call(bytearray, 10**8), protocol=2) + path.read_bytes())
    tracemalloc.start()
    try:
        assert type(td.load(path)) is nn.Identity
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("read", [td.load, saved.read, saved.read_any])
@pytest.mark.parametrize(
    "value", [doubled(60), torch.zeros(1).expand(10**10), Call(bytearray, 10**10)], ids=type
)
def test_the_rest_of_a_checkpoint_has_the_same_limits(value, read, path):
    saved.write(saved.read(CHECKPOINT) | {"optimizer_states": value}, path)
    assert_refused(path, "corrupt|not a torchdoa solver", read)


@cache
def originals():
    array = td.CalibratedArray(MyArray([0, 0.5, 1]), learnable=["coupling"])
    grid = td.SteeringDictionary(array, range(-40, 50, 10))
    modules = [
        td.LISTA(grid, iterations=2, correction=2),
        td.ProximalGradient(td.MatrixDictionary(torch.eye(2)), MyPenalty(1.0)),
        nn.Sequential(Marker(), nn.GRU(1, 1), Mine(grid, learnable=True, iterations=2)),
    ]
    return [entries_of({saved.KEY: saved.describe(module)}) for module in modules]


def places(value):
    """Yield each container within ``value``, with each of its keys."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


def assert_harmless(path):
    """It loads or is refused in one line, soon, and runs nothing."""
    CALLS.clear()
    start = time.process_time()
    try:
        outcome = td.load(path)
    except ValueError as error:
        outcome = str(error)
    assert time.process_time() - start < 1
    assert not CALLS
    if isinstance(outcome, str):
        assert outcome.startswith("cannot read")
        assert "\n" not in outcome
    else:
        for module in outcome.modules():
            assert not any(value for name, value in vars(module).items() if "hooks" in name)
            assert not any(isinstance(value, Marker) for value in map(vars(module).get, METHODS))


METHODS = [name for name in dir(nn.Module) if callable(getattr(nn.Module, name))]
NAMES = st.sampled_from([*vars(nn.Module()), *dir(Mine), "class", "schedules", "ranges", "facing"])
ODD_VALUES = st.recursive(
    st.sampled_from([None, True, -1, 0, 1024, 10**5, 10**18, 1e308, float("nan"), "", "untied"])
    | st.sampled_from([LONG, {"activation": "torch.relu"}, doubled(12)])
    | st.sampled_from([torch.empty(10**9, 0), torch.ones(300).double(), torch.eye(2).to_sparse()])
    | st.builds(held, st.just(Marker())),
    lambda values: (
        st.lists(values, max_size=2)
        | st.tuples(values, values)
        | st.dictionaries(
            st.sampled_from(["set", "dict", "tensor", "module", "array"]), values, max_size=1
        )
    ),
    max_leaves=3,
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@settings(max_examples=60)
@given(st.integers(0, 2), st.randoms(use_true_random=True), st.none() | NAMES, ODD_VALUES)
def test_any_change_to_a_record_is_harmless(path, original, random, name, value):
    write_entries(originals()[original], path)
    content = torch.load(path, weights_only=True)
    container, key = random.choice(list(places(content[saved.KEY])))
    container[name if name and isinstance(container, dict) else key] = value
    saved.write(content, path)
    assert_harmless(path)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=60)
@given(st.integers(0, 2), st.randoms(use_true_random=True), st.binary(min_size=1, max_size=4))
def test_any_change_to_the_bytes_is_harmless(path, original, random, patch):
    def patched(content):
        start = random.randrange(len(content))
        return content[:start] + patch + content[start + len(patch) :]

    entries = originals()[original]
    write_entries(entries | {"archive/data.pkl": patched(entries["archive/data.pkl"])}, path)
    assert_harmless(path)
    write_entries(entries, path)
    path.write_bytes(patched(path.read_bytes()))
    assert_harmless(path)
