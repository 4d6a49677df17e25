"""Nothing that a reader skips, defaults or guesses is silent."""

import struct
from dataclasses import replace

import control
import h5py
import numpy as np
import pytest
import scipy.io
from helpers.support import pendulum, ring
from scipy import signal

import loopcert as lc
from loopcert.certificates.statements.assumptions import assumptions
from loopcert.files import fingerprint

PLANT = {"A": np.diag([1.1, 0.5]), "B": np.array([[1.0], [0.0]])}
NET = {"W1": np.array([[1.0, 0.0], [0.5, 1.0]]), "W2": np.array([[-0.6, 0.0]])}
LOOP = PLANT | NET
Y = np.random.default_rng(0).standard_normal((5, 2))


@pytest.fixture
def saved(tmp_path):
    def saved(arrays):
        scipy.io.savemat(tmp_path / "file.mat", arrays)
        return tmp_path / "file.mat"

    return saved


def said(loop):
    return " ".join(assumptions(loop))


@pytest.mark.parametrize("name", ["act", "act_fcns", "transferFcn", "activations"])
@pytest.mark.parametrize(
    ("word", "function"),
    [
        ("tansig", lambda h: 2 / (1 + np.exp(-2 * h)) - 1),
        ("logsig", lambda h: 1 / (1 + np.exp(-h))),
        ("poslin", lambda h: np.maximum(h, 0)),
        ("satlins", lambda h: np.clip(h, -1, 1)),
        ("satlin", lambda h: np.clip(h, 0, 1)),
    ],
)
def test_matlabs_activations_are_read_under_their_usual_names(saved, name, word, function):
    net = lc.load_controller(saved(NET | {name: np.array([word, "purelin"])}))
    np.testing.assert_allclose(net.step(Y, np.zeros((5, 0)))[0], function(Y @ NET["W1"].T) @ NET["W2"].T, atol=1e-14)
    assert f"{name} as activation" in net.notes[0]


OF_PLANT = {"Cd": 0.1 * np.eye(2), "E": 2 * np.eye(2), "InputDelay": 5, "D_plant": np.ones((2, 1)), "drift": [1, 0]}
OF_NET = {"f": "relu", "output_activation": "tanh", "act": [1, 2], "bias": 0.5, "b": [1, 2], "delay": 1}


@pytest.mark.parametrize(
    ("load", "arrays", "name"),
    [
        *((lc.load, LOOP, name) for name in OF_PLANT | OF_NET),
        *((lc.load_plant, PLANT, name) for name in OF_PLANT),
        *((lc.load_controller, NET, name) for name in OF_NET),
    ],
)
def test_what_looks_like_a_part_of_the_loop_is_refused_until_it_is_left_out(saved, load, arrays, name):
    path = saved(arrays | {name: (OF_PLANT | OF_NET)[name]})
    with pytest.raises(lc.InputError, match=f"^{name} looks like .* --name {name}= "):
        load(path)
    assert f"Left out by the name mapping: {name}." in load(path, names={name: ""}).notes


@pytest.mark.parametrize(
    "extra",
    [
        {"Cd": np.eye(2)},
        {"Cz": np.ones((3, 2))},
        {"E": np.eye(2)},
        {"InputDelay": 0},
        {"Dd": np.zeros((2, 1))},
        {"about": "a tanh network"},
        {"output_activation": "linear"},
        {"r2": 0.5},
        {"B1": [[3.0], [3.0]]},
        {"B3": np.eye(2)},
    ],
    ids=lambda extra: next(iter(extra)),
)
def test_harmless_extras_change_nothing_and_are_named(saved, extra):
    (name,) = extra
    with pytest.warns(UserWarning, match=name):
        loop = lc.load(saved(LOOP | extra))
    assert fingerprint(loop) == fingerprint(lc.load(saved(LOOP)))
    assert name in said(loop)


def test_other_letter_cases_are_read_where_they_can_mean_nothing_else(saved):
    parts = {"b1": [[1.0], [2.0]], "b2": 3.0, "R1": 0.1 * np.eye(2)}
    expected = fingerprint(lc.load(saved(LOOP | parts)))
    for spell in (str.upper, str.lower, str.swapcase):
        assert fingerprint(lc.load(saved({spell(name): value for name, value in (LOOP | parts).items()}))) == expected
    assert lc.load_controller(saved(NET | {"B1": parts["b1"]})).layers[0].b.tolist() == [1, 2]
    with pytest.raises(lc.InputError, match="r2 may be"):
        lc.load_controller(saved({"w1": NET["W1"], "w2": NET["W2"], "r2": 0.9}))
    with pytest.raises(lc.InputError, match="b looks like a constant term"):
        lc.load_plant(saved(PLANT | {"b": [1.0, 0.0]}))
    with pytest.raises(lc.InputError, match="B in .* no place"):
        lc.load_controller(saved(NET | {"B": 0.5}))


def matlab_object(name, kind):
    def element(code, body):
        return struct.pack("<II", code, len(body)) + body + bytes(-len(body) % 8)

    def flags(code):
        return element(6, struct.pack("<II", code, 0))

    handle = flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, bytes(4))
    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, flags(17) + texts + element(14, handle))


def test_matlab_objects_do_not_vanish(saved, tmp_path):
    path = saved(LOOP)
    path.write_bytes(path.read_bytes() + matlab_object("activation", "string") + matlab_object("when", "datetime"))
    with pytest.raises(lc.InputError, match="activation is a MATLAB string"):
        lc.load(path)
    with pytest.warns(UserWarning, match=r"when \(a MATLAB datetime object"):
        lc.load(path, names={"activation": ""})
    path = saved({})
    path.write_bytes(path.read_bytes() + matlab_object("sys", "ss"))
    with pytest.raises(lc.InputError, match="(?s)sys is a MATLAB ss object.*ssdata"):
        lc.load_plant(path)
    with h5py.File(tmp_path / "new.mat", "w") as file:
        for name, value in NET.items():
            file.create_dataset(name, data=value.T).attrs["MATLAB_class"] = b"double"
        file.create_dataset("act", data=[1]).attrs.update(MATLAB_class=b"string", MATLAB_object_decode=3)
    with pytest.raises(lc.InputError, match="act looks like .* MATLAB string"):
        lc.load_controller(tmp_path / "new.mat")


def test_other_files_in_a_csv_folder(tmp_path):
    for name, value in LOOP.items():
        np.savetxt(tmp_path / f"{name}.csv", value, delimiter=",")
    (tmp_path / "activation.txt").write_text("relu\n")
    (tmp_path / "export.c").write_text("")
    with pytest.warns(UserWarning, match="export.c"):
        assert "2 relu" in said(lc.load(tmp_path))
    np.save(tmp_path / "b1.npy", [1.0, 2.0])
    with pytest.raises(lc.InputError, match="b1.npy"):
        lc.load(tmp_path)


def test_a_stored_period(saved):
    assert lc.load_plant(saved(PLANT | {"Ts": -1})).dt is None
    with pytest.warns(UserWarning, match="Ts"):
        plant = lc.load_plant(saved(PLANT | {"Ts": 0.1}), dt=0.1)
    np.testing.assert_allclose(plant.A, np.diag(np.exp([0.11, 0.05])))
    assert "zero-order hold" in plant.notes[-1]
    for arrays in (PLANT | {"Ts": -1}, {"sys": PLANT | {"Ts": 0.1}}, PLANT | {"dt": 0.1, "format_version": 1}):
        with pytest.raises(lc.InputError, match="If they are continuous, add --name") as refusal:
            lc.load_plant(saved(arrays), dt=0.1)
        label = str(refusal.value).split("--name ")[1].split("=")[0]
        np.testing.assert_array_equal(lc.load_plant(saved(arrays), dt=0.1, names={label: ""}).A, plant.A)


def test_notes_are_kept_in_memory_only(saved, tmp_path):
    loop = lc.load(saved(LOOP))
    assert "tanh was assumed" in said(replace(loop, controller=loop.controller.scaled(2.0)))
    lc.save(loop, tmp_path / "loop.npz")
    assert fingerprint(lc.load(tmp_path / "loop.npz")) == fingerprint(loop)
    assert "assumed" not in said(lc.load(tmp_path / "loop.npz"))
    noted = replace(ring(2), notes=("A note.",))
    assert assumptions(noted.with_weights(noted.controller.weights))[-1] == "A note."


def test_assumptions_describe_the_loop_and_the_memorys_start():
    assert "2 inputs → 4 tanh → 3 tanh → 1 linear" in said(pendulum(limit=0.5))
    assert "clipped to [-0.5, 0.5]" in said(pendulum(limit=0.5))
    deep = lc.Network([lc.Layer([[1.0]], activation=name) for name in ["tanh", "relu"] * 50])
    assert "89 more layers (tanh, relu) → 1 relu." in said(lc.Loop(lc.Plant([[0.5]], [[1.0]]), deep))
    cert = lc.certify(ring(2), objective="feasible").certificate
    assert "starts at zero" in " ".join(assumptions(cert.loop, cert))
    moved = replace(cert, memory=cert.memory + 0.25)
    assert "a start at zero is not covered. It states 0.25" in " ".join(assumptions(cert.loop, moved))


@pytest.mark.parametrize(
    "system",
    [signal.lti([2], [1, 3]), signal.lti([], [-3], 2), signal.lti(-3, 1, 2, 0), control.tf([2], [1, 3])],
)
def test_continuous_systems_of_other_libraries(system):
    plant = lc.Plant.from_control(system, dt=0.1)
    gain = plant.B if plant.C is None else plant.C @ plant.B
    assert (plant.A.item(), gain.item()) == pytest.approx((np.exp(-0.3), 2 * (1 - np.exp(-0.3)) / 3))
    assert ("realisation" in plant.notes[0]) != isinstance(system, signal.StateSpace)


def test_discrete_and_unusable_systems_of_other_libraries():
    plant = lc.Plant.from_control(signal.dlti([1], [1, -0.5], dt=0.2))
    assert (plant.A.item(), plant.dt) == (0.5, 0.2)
    unusable = ["A", signal.lti([1, 0, 0], [1, 1]), control.tf([1, 0, 0], [1, 1]), control.tf(2, 1)]
    if not control.exception.slycot_check():
        unusable.append(control.tf([[[1], [2]]], [[[1, 1], [1, 2]]]))
    for system in unusable:
        with pytest.raises(lc.InputError):
            lc.Plant.from_control(system, dt=0.1)


@pytest.mark.needs("tensorflow")
def test_keras_models_that_are_not_what_their_names_say(tmp_path):
    import keras
    from keras import layers

    class Dense(layers.Dense):
        def call(self, y):
            return 3 * super().call(y)

    def relu(h):
        return h * h

    start, path = keras.Input((2,)), tmp_path / "net.keras"
    for message, model in [
        ("custom", keras.Sequential([keras.Input((2,)), Dense(1)])),
        ("training=True", keras.Model(start, layers.Dense(1)(layers.Dropout(0.5)(start, training=True)))),
        ("stateful", keras.Sequential([keras.Input((None, 2)), layers.SimpleRNN(1)])),
        ("stateful", keras.Sequential([keras.Input((1, 2)), layers.SimpleRNN(1, return_sequences=True)])),
    ]:
        model.save(path)
        with pytest.raises(lc.InputError, match=message):
            lc.from_keras(model)
        with pytest.raises(lc.InputError, match=message):
            lc.load_controller(path)
    assert lc.load_controller(path, stateful=True).memory == 1
    kept = keras.Sequential([keras.Input(batch_shape=(1, 1, 2)), layers.SimpleRNN(1, stateful=True)])
    network, memory = lc.from_keras(kept), np.zeros((1, 1))
    for y in Y:
        u, memory = network.step(y[None], memory)
        np.testing.assert_allclose(u, kept(y[None, None]), atol=1e-5)
    with pytest.raises(lc.InputError, match="custom activation relu"):
        lc.from_keras(keras.Sequential([keras.Input((2,)), layers.Dense(1, relu)]))
