"""Plants from TOML equations, against steps written in NumPy; their bad input; and the files that hold them."""

import copy
import json
import pickle
import random
from contextlib import suppress

import numpy as np
import pytest
from helpers.support import assert_same_step, euler, ring, rk4

import loopcert as lc
from loopcert.files.encoding import fingerprint
from loopcert.systems import NonlinearPlant
from loopcert.systems.equations.description import Equations

HEAD = 'states = ["a", "b"]\ninputs = ["u"]\n'
PENDULUM = """# Winkel in °
states = ["theta", "omega"]
inputs = ["u"]
outputs = ["cos(theta)", "lift", "omega"]
angles = ["theta"]
dt = 0.05
method = "euler"

[parameters]
g = 9.81
l = 2

[define]
lift = "sin(theta)"
pull = '''g / l * lift
    - 0.1 * omega'''

[derivative]
omega = "pull + u"
theta = "omega"
"""


def pendulum(x, u):
    return np.array([x[1], 9.81 / 2 * np.sin(x[0]) - 0.1 * x[1] + u[0]])


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "plant.toml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return lc.load_plant(path, **options)

    return read


def with_expression(text):
    return f'{HEAD}[next]\na = {json.dumps(text, ensure_ascii=False)}\nb = "b"\n'


def closed(plant):
    return lc.Loop(plant, lc.Network.mlp([np.full((1, plant.outputs), 0.5), [[-1.0]]]), 2.0)


@pytest.mark.parametrize("substeps", [1, 3])
@pytest.mark.parametrize("method", [euler, rk4])
def test_a_derivative_is_integrated(read, method, substeps):
    plant = read(PENDULUM.replace('"euler"', f'"{method.__name__}"\nsubsteps = {substeps}'))
    assert_same_step(plant, method(pendulum, 0.05, substeps))
    assert np.allclose(plant.measure([[1.0, 2.0]]), [[np.cos(1), np.sin(1), 2]], rtol=1e-14)
    assert (plant.state_names, plant.angles, plant.dt) == (("theta", "omega"), (0,), 0.05)
    assert method.__name__ in plant.discretisation.lower()


def test_a_map_reads_the_present_state_and_the_period(read):
    plant = read('states = ["a", "b", "c"]\ninputs = ["u", "v"]\ndt = 2\n[next]\nb = "a + dt*v"\na = "b - u"\nc = 3')
    assert plant.step([1, 10, 0], [100, 1000]).tolist() == [-90, 2001, 3]
    assert plant.measure([1, 2, 3]).tolist() == [1, 2, 3]
    assert plant.discretisation is None
    with pytest.raises(lc.InputError, match="x must have 3 entries"):
        plant.step([1, 2, 3, 4], [0, 0])


def test_a_period_may_be_given_beside_the_file(read):
    assert_same_step(read(PENDULUM.replace("dt = 0.05", ""), dt=0.1), euler(pendulum, 0.1))
    for text in (PENDULUM, with_expression("a")):
        with pytest.raises(lc.InputError, match="leave out dt"):
            read(text, dt=0.1)


OPERATIONS = {
    "a - b - u + 2": lambda a, b, u: ((a - b) - u) + 2,
    "1 - a / b / 3 * u": lambda a, b, u: 1 - ((a / b) / 3) * u,
    "a / b - b / a + (a - b) * (b - a)": lambda a, b, u: a / b - b / a - (a - b) ** 2,
    "-a**2 + (-b)**3 + +u": lambda a, b, u: -(a * a) - b * b * b + u,
    "a**-2 + b**0 + u**1 + 2**3**2 / a": lambda a, b, u: 1 / (a * a) + 1 + u + 512 / a,
    "a * a * a + a**32": lambda a, b, u: a**3 + a**32,
    "sin(a) + 2 * cos(b) + 3 * tan(u)": lambda a, b, u: np.sin(a) + 2 * np.cos(b) + 3 * np.tan(u),
    "atan(a) + 2 * tanh(b) + 3 * exp(u)": lambda a, b, u: np.arctan(a) + 2 * np.tanh(b) + 3 * np.exp(u),
    "log(abs(a)) + sqrt(abs(b)) - (u * u)**0.5": lambda a, b, u: np.log(abs(a)) + np.sqrt(abs(b)) - abs(u),
    "min(a, b) + 2 * max(b, u)": lambda a, b, u: min(a, b) + 2 * max(b, u),
    "min(0.3, a) + 2 * max(b, -0.2) + min(1, 2)": lambda a, b, u: min(0.3, a) + 2 * max(b, -0.2) + 1,
    "clip(a, -0.5, 0.2) + clip(b, -1, u) + clip(0, a, b)": lambda a, b, u: (
        np.clip(a, -0.5, 0.2) + np.clip(b, -1, u) + np.clip(0, a, b)
    ),
    "a * sin(pi / 6) + 1 / 2 + 1e-1": lambda a, b, u: a / 2 + 0.6,
    "2 × a − b · u – 1": lambda a, b, u: 2 * a - b * u - 1,
}


@pytest.mark.parametrize("text", OPERATIONS)
def test_operations(read, text):
    assert_same_step(read(with_expression(text)), lambda x, u: [OPERATIONS[text](*x, *u), x[1]])


def random_expression(rng, depth):
    """A text, and its value at a = 0.7, b = -0.4, u = 1.3."""
    if depth == 0:
        return rng.choice([("a", 0.7), ("b", -0.4), ("u", 1.3), ("2", 2.0), ("0.25", 0.25), ("(-3)", -3.0)])
    (p, x), (q, y) = (random_expression(rng, rng.randrange(depth)) for _ in range(2))
    return rng.choice(
        [
            (f"({p} + {q})", x + y),
            (f"({p} - {q})", x - y),
            (f"({p} * {q})", x * y),
            (f"({p} / (1 + {q}**2))", x / (1 + y * y)),
            (f"(-{p})", -x),
            (f"min({p}, {q})", min(x, y)),
            (f"max({p}, {q})", max(x, y)),
            (f"sin({p})", np.sin(x)),
            (f"abs({p})", abs(x)),
            (f"clip({p}, -1, 0.5)", np.clip(x, -1, 0.5)),
        ]
    )


def test_random_expressions_that_share_their_parts_keep_their_values():
    rng = random.Random(0)
    texts, values = zip(*(random_expression(rng, 5) for _ in range(400)), strict=True)
    plant = NonlinearPlant(Equations(["a", "b", "u"], ["v"], dict.fromkeys("abu", "v"), outputs=texts))
    assert np.allclose(plant.measure([0.7, -0.4, 1.3]), values, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + bb", "character 5 .*bb is unknown here; did you mean b"),
        ("2 * a^2", r"character 6 .*write \*\*"),
        ("2 a", r"each product with \*"),
        ("2(a + b)", r"each product with \*"),
        ("a(1 + b)", "function a is unknown"),
        ("sin(a", "never closed"),
        ("sin", "needs its arguments"),
        ("np.sin(a)", "no module"),
        ("ln(a)", "write log"),
        ("min(a, b, u)", "two arguments"),
        ("0,5 * a", "decimals with a point"),
        ("a if a > 0 else b", "condition"),
        ("a % 2", "only numbers"),
        ("a # - b", "no meaning"),
        ("a²", "invalid character"),
        ("1j * a", "real number"),
        ("1e999 * a", "too large"),
        ("9**9**9 * a", r"at 9\*\*9\*\*9: this is too large"),
        ("", "empty"),
        ("b + a / (1 - 1)", r"at a / \(1 - 1\): this divides by zero"),
        ("a * sqrt(-1)", r"at sqrt\(-1\): this has no real value"),
        ("a**b", "exponent must be a number"),
        ("a**1.5", "whole number"),
        ("a**33", "at most 32"),
        ("clip(a, 1, -1)", "lower limit"),
    ],
)
def test_a_bad_expression_is_refused_with_its_place(read, text, message):
    with pytest.raises(lc.InputError, match=rf"plant\.toml: .*next\.a.*{message}"):
        read(with_expression(text))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('theta = "omega"', "", "derivative has no expression for the state theta"),
        ('theta = "omega"', 'theta = "omega"\nu = "1"', "derivative names u, which is no state"),
        ('theta = "omega"', "theta = omega", "line 20.*'theta = omega'.*quotes"),
        ('theta = "omega"', 'theta = "omega"\ntheta = "u"', "line 21"),
        ('theta = "omega"', 'theta = "omega"\nsubsteps = 2', r"substeps stands in \[derivative\]"),
        ('theta = "omega"', 'theta = "omega"\n[next]\ntheta = 1\nomega = 1', "not both"),
        ("l = 2", "l = 2\ndt = 0.1", r"dt stands in \[parameters\]"),
        ("l = 2", "l = [2, 1]", "parameter l must be one number, or a range"),
        ("l = 2", "l = [1, 2, 3]", "parameter l must be one number, or a range"),
        ("l = 2", 'l = "2 * g"', "parameter l is text.*define"),
        ("l = 2", "l = nan", "parameter l has NaN"),
        ("l = 2", "l = true", "parameter l must be one number"),
        ("l = 2", "l = 0", "define.pull, at g / l: this divides by zero"),
        ("l = 2", "l = 2\nomega = 1", "omega stands in states and again in parameters"),
        ("l = 2", "l = 2\nlambda = 1", "'lambda'.*keyword"),
        ("l = 2", "l = 2\nexp = 1", "that of a function"),
        ('"sin(theta)"', '"pull"', "define.lift.*pull is unknown"),
        ('"sin(theta)"', '"u"', "output 2 depends on an input through lift"),
        ('angles = ["theta"]', 'angles = ["phi"]', "angles names phi"),
        ('inputs = ["u"]', 'inputs = "u"', "inputs must be a list"),
        ('inputs = ["u"]', "", "inputs is missing"),
        ("outputs", "output", "'output' is unknown; did you mean outputs"),
        ("dt = 0.05", "", "needs the sampling period"),
        ("dt = 0.05", "dt = -1", "dt must be one positive number"),
        ("dt = 0.05", "dt = 0", "continuous, and has no step; leave out method"),
        ("dt = 0.05", "dt = 0.05\nsubsteps = 101", "from 1 to 100"),
        ('method = "euler"', 'method = "exact"', 'method must be "flow", "euler" or "rk4"'),
        ("[derivative]", "[next]", "next is a discrete map already"),
    ],
)
def test_a_bad_file_is_refused(read, old, new, message):
    with pytest.raises(lc.InputError, match=rf"plant\.toml.*{message}"):
        read(PENDULUM.replace(old, new))


@pytest.mark.parametrize(("part", "cause"), [("b / a", "divides by zero"), ("sqrt(a)", "not positive")])
def test_an_expression_that_is_undefined_at_the_equilibrium_is_named(read, part, cause):
    loop = closed(read(f'{HEAD}[next]\na = "0.5 * a"\nb = "0.5 * b + u + {part}"'))
    with pytest.raises(lc.InputError) as refusal:
        lc.certify(loop, equilibrium=[0, 0])
    assert f"next.b, at {part}" in str(refusal.value) and cause in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a" + " " * 10_000, "limit is 10,000"),
        ("+".join("a" * 201), "limit of 200"),
        ("+".join("a" * 5000), "limit of 200"),
        ("-" * 9000 + "a", "limit of 200"),
        ("(" * 4000 + "a" + ")" * 4000, "limit of 200"),
        ("a**" * 3000 + "a", "limit of 200"),
        ("9" * 9000, "next.a"),
    ],
    ids=range(7),
)
def test_an_expression_past_a_limit_is_refused(read, text, message):
    with pytest.raises(lc.InputError, match=message) as refusal:
        read(with_expression(text))
    assert len(str(refusal.value)) < 600


def test_an_expression_at_the_limits_is_read(read):
    assert read(with_expression("+".join("a" * 200).ljust(10_000))).step([1, 0], [0])[0] == 200
    assert read(with_expression("abs(" * 199 + "a" + ")" * 199)).step([-2, 0], [0])[0] == 2


def test_a_plant_past_a_limit_is_refused(read):
    def refused(message, **fields):
        with pytest.raises(lc.InputError, match=message):
            NonlinearPlant(Equations(**{"states": ["a"], "inputs": ["u"], "next": {"a": "u"}, **fields}))

    refused("1,000,000 characters", define={f"d{k}": "a".ljust(10_000) for k in range(101)})
    refused("limit is 1,000", states=[f"x{k}" for k in range(1001)])
    refused("limit is 20,000", parameters={f"p{k}": 1 for k in range(20_001)})
    refused("limit of 20,000", outputs=["abs(" * 190 + f"a + {k}" + ")" * 190 for k in range(110)])
    refused("limit is 20,000", next=None, derivative={"a": "+".join("a" * 60)}, dt=1, method="rk4", substeps=100)
    with pytest.raises(lc.InputError, match="larger than the limit"):
        read(PENDULUM + "#" * 8_000_000)


def test_no_text_is_run(read, tmp_path):
    mark = tmp_path / "mark"
    call = f"open({mark.as_posix()!r}, 'w')"
    for text in (call, f"sin({call})", f"[{call}][0]", f"(lambda: {call})()", f'f"{{{call}}}"', f"(a := {call})"):
        with pytest.raises(lc.InputError, match="next.a"):
            read(with_expression(text))
    assert not mark.exists()


def test_fuzzed_expressions_are_read_or_refused():
    rng, accepted = random.Random(0), 0
    pieces = [*"ab()+-*/,.^%[]{}:=<'\"\\ \n\0é²\ud800", "**", "0", "1e308", "sin(", "clip(", "if", "lambda", "pi", "1j"]
    for _ in range(3000):
        text = random_expression(rng, 3)[0]
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(pieces) + text[at + rng.randrange(3) :]
        with suppress(lc.InputError):
            NonlinearPlant(Equations(["a", "b"], ["u"], {"a": text, "b": "b"}))
            accepted += 1
    assert 100 < accepted < 1500


def test_fuzzed_files_are_read_or_refused(read):
    rng, accepted, lines = random.Random(0), 0, PENDULUM.splitlines()
    values = [
        "1",
        "-1",
        "1e400",
        "9" * 400,
        "nan",
        "true",
        '""',
        '"u"',
        "[]",
        "[1]",
        '[["a"]]',
        "[{}]",
        "{}",
        "{a = 1}",
    ]
    values += ["1979-05-27", "07:32:00", '["theta", "theta"]', "[" * 2000]
    keys = [line.split()[0] for line in lines if " = " in line] + ["substeps", "next", "define", "parameters"]
    texts = []
    for key in keys:
        at = next((k for k, line in enumerate(lines) if line.startswith(f"{key} =")), 0)
        texts += ["\n".join([*lines[:at], f"{key} = {value}", *lines[at + 1 :]]) for value in values]
    for _ in range(400):
        content = bytearray(PENDULUM.encode())
        content[rng.randrange(len(content))] = rng.randrange(256)
        texts.append(bytes(content))
    for text in texts:
        with suppress(lc.InputError):
            read(text)
            accepted += 1
    assert 10 < accepted < len(texts) / 2


@pytest.mark.parametrize("ending", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_files_saved_on_windows_read_the_same(read, encoding, ending):
    text = PENDULUM.replace("\n", ending).replace("g = ", "g\t= ")
    if encoding != "cp1252":
        text = text.replace("dt = ", "dt\u00a0= ")
    assert fingerprint(closed(read(text.encode(encoding)))) == fingerprint(closed(read(PENDULUM)))


@pytest.mark.parametrize("suffix", ["npz", "mat", "json"])
def test_a_loop_file_keeps_the_equations(read, tmp_path, suffix):
    text = PENDULUM.replace("theta", "θ").replace('\nθ = "', '\n"θ" = "').replace('"euler"', '"rk4"\nsubsteps = 2')
    loop, path = closed(read(text)), tmp_path / f"loop.{suffix}"
    lc.save(loop, path)
    again = lc.load(path)
    assert_same_step(again.plant, rk4(pendulum, 0.05, 2))
    assert vars(again.plant.equations) == vars(loop.plant.equations)
    assert fingerprint(again) == fingerprint(loop)
    with pytest.raises(lc.InputError, match="leave out dt"):
        lc.load(path, dt=0.1)


def test_a_grnn_keeps_its_nodes_on_a_traced_plant(tmp_path):
    plant = lc.Plant.from_function(lambda x, u: np.sin(np.roll(x, 2)) + u, 6, 6)
    loop = lc.Loop(plant, ring(3).controller)
    lc.save(loop, tmp_path / "loop.npz")
    again = lc.load(tmp_path / "loop.npz")
    assert (again.nodes, fingerprint(again)) == (3, fingerprint(loop))
    assert_same_step(again.plant, lambda x, u: np.sin(np.roll(x, 2)) + u)


def test_version_2_is_written_only_when_needed(read, tmp_path):
    with_sine = lc.LureLoop([[0.5]], [[0.1]], [[1.0]], activation="sin")
    for loop, version in ((ring(2), 1), (closed(read(PENDULUM)), 2), (with_sine, 2)):
        lc.save(loop, tmp_path / "loop.json")
        assert json.loads((tmp_path / "loop.json").read_text())["format_version"] == version


@pytest.mark.parametrize("load", [lc.load, lc.load_plant])
@pytest.mark.parametrize("extra", [{"A": np.eye(2)}, {"C": np.eye(2)}, {"dt": 0.1}, {"InputDelay": 2}])
def test_an_array_that_would_change_the_equations_is_refused(read, tmp_path, load, extra):
    lc.save(lc.Loop(read(PENDULUM), closed(read(PENDULUM)).controller), tmp_path / "loop.npz")
    with np.load(tmp_path / "loop.npz") as arrays:
        np.savez(tmp_path / "more.npz", **arrays, **extra)
    with pytest.raises(lc.InputError, match=rf"\b{next(iter(extra))}\b"):
        load(tmp_path / "more.npz")


def test_the_fingerprint_follows_what_the_equations_compute(read):
    def mark(old, new):
        return fingerprint(closed(read(PENDULUM.replace(old, new))))

    same = [mark("omega", "speed"), mark("g / l", "(g)/l"), mark("l = 2", "l = 2.0\nunused = 1")]
    assert set(same) == {mark("", "")}
    changes = [("", ""), ("9.81", "9.810000000000002"), ("0.05", "0.04"), ("euler", "rk4"), ("+ u", "- u")]
    changes += [("sin", "tan"), ("cos", "sin"), ('angles = ["theta"]', "substeps = 2"), ('angles = ["theta"]', "")]
    assert len({mark(*change) for change in changes}) == len(changes)


def test_a_plant_can_be_copied_and_sent_to_another_process(read):
    loop = closed(read(PENDULUM))
    for twin in (copy.deepcopy(loop), pickle.loads(pickle.dumps(loop))):
        assert_same_step(twin.plant, euler(pendulum, 0.05))
        assert fingerprint(twin) == fingerprint(loop)


def test_an_array_named_equations_beside_a_linear_plant_is_left_out_with_a_warning(tmp_path):
    np.savez(tmp_path / "loop.npz", A=[[0.5]], B=[[1.0]], W1=[[0.1]], equations="x+ = A x + B u")
    with pytest.warns(UserWarning, match="equations"):
        assert lc.load(tmp_path / "loop.npz").plant.A == 0.5
