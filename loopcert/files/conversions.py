"""What we will not read: what to call each such file, and the two lines that convert it."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass

from loopcert.errors import InputError
from loopcert.files.unused_entries import Unread, short_name


@dataclass(frozen=True)
class Conversion:
    """In the lines, `{file}` is the file as the loader takes it, and `{part}` what was found in it."""

    what: str
    how: str
    first: str
    second: str

    def refusal(self, subject: str, file: str, part: str = "", imports: str = "") -> InputError:
        """`imports` is for an expression in `file` that unpacks it."""
        lines = (imports + self.first, self.second)
        shown = "".join("\n    " + line.format(file=file, part=part) for line in lines)
        return InputError(f"{subject} {self.what}. {self.how}:{shown}")


_NO_ARCHITECTURE = "weights with no architecture"
_NEVER = "a pickle, which is never loaded"
_TRUSTED = "If you trust it, convert it in Python"
_INTO_MODULE = "ONNX and Keras files hold both. In Python, with your module as net and its number of inputs as n"
_EXPORT = "torch.onnx.export(net.eval(), (torch.zeros(1, n),), 'converted.onnx')"
_TF2ONNX = "pip install tf2onnx"

TORCH_MODULE = Conversion(
    f"a PyTorch checkpoint: {_NEVER}",
    f"{_TRUSTED}, with its number of inputs as n",
    "import torch; net = torch.load({file}, 'cpu', weights_only=False){part}",
    _EXPORT,
)
STATE_DICT = Conversion(
    f"a PyTorch state dict: {_NO_ARCHITECTURE}, in {_NEVER}",
    _INTO_MODULE,
    "import torch; net.load_state_dict(torch.load({file}, 'cpu'){part})",
    _EXPORT,
)
TORCHSCRIPT = Conversion(
    "a TorchScript archive, whose code is never run",
    f"{_TRUSTED}, with its number of inputs as n",
    "import torch; net = torch.jit.load({file}, 'cpu')",
    "torch.onnx.export(net.eval(), (torch.zeros(1, n),), 'converted.onnx', dynamo=False)",
)
TORCH_PROGRAM = Conversion(
    "a program saved by torch.export, which is not read",
    _TRUSTED,
    "import torch; program = torch.export.load({file})",
    "torch.onnx.export(program, f='converted.onnx')",
)
PICKLED_MODULE = Conversion(
    f"a PyTorch module in {_NEVER}",
    f"{_TRUSTED}, with its number of inputs as n",
    "import joblib, torch; net = joblib.load({file}){part}",
    _EXPORT,
)
PICKLED_STATE_DICT = Conversion(
    STATE_DICT.what,
    f"{_INTO_MODULE}, if you trust the file",
    "import joblib, torch; net.load_state_dict(joblib.load({file}){part})",
    _EXPORT,
)
SAFETENSORS = Conversion(
    f"a safetensors file: {_NO_ARCHITECTURE}",
    _INTO_MODULE,
    "import safetensors.torch, torch; net.load_state_dict(safetensors.torch.load_file({file}))",
    _EXPORT,
)
SB3 = Conversion(
    f"a stable-baselines3 archive, with its policy in {_NEVER}",
    "If you trust it, export the loop in Python, with your plant's file as plant and any VecNormalize as env (or None)",
    "import loopcert; {part}; model = Algorithm.load({file}, device='cpu')",
    "loopcert.save(loopcert.Loop(loopcert.load_plant(plant), loopcert.from_sb3(model, env)), 'converted.npz')",
)
SKLEARN = Conversion(
    f"a scikit-learn model, saved by joblib or as {_NEVER}",
    _TRUSTED,
    "import joblib, numpy, onnx, skl2onnx; model = joblib.load({file})",
    "onnx.save(skl2onnx.to_onnx(model, numpy.zeros((1, model.n_features_in_), 'float32')), 'converted.onnx')",
)
PICKLED_KERAS = Conversion(
    f"a Keras model in {_NEVER}",
    _TRUSTED,
    "import joblib; model = joblib.load({file})",
    "model.save('converted.keras')",
)
_IF_ARRAYS = "Export a model to ONNX. If it is a dictionary of arrays and you trust it, convert it in Python"
_SAVE_ARRAYS = "numpy.savez('converted.npz', **arrays)"
JOBLIB = Conversion(
    f"a joblib file: {_NEVER}", _IF_ARRAYS, "import joblib, numpy; arrays = joblib.load({file})", _SAVE_ARRAYS
)
PICKLE = Conversion(_NEVER, _IF_ARRAYS, JOBLIB.first, _SAVE_ARRAYS)
PICKLED_NPY = Conversion(
    f"an .npy file of Python objects: {_NEVER}",
    _IF_ARRAYS,
    "import numpy; arrays = numpy.load({file}, allow_pickle=True).item()",
    _SAVE_ARRAYS,
)
PICKLED_MEMBER = Conversion(
    _NEVER,
    "Expected numbers. If it is a list of layers and you trust it, convert the file in Python",
    "import json, numpy; arrays = dict(numpy.load({file}, allow_pickle=True))",
    "with open('converted.json', 'w') as out: json.dump(arrays, out, default=lambda array: array.tolist())",
)
NPY = Conversion(
    "an .npy file: one array, with no name",
    "Save all your arrays in one file, under our names (A, B, W1 and so on), as in",
    "import numpy; arrays = dict(W1=numpy.load({file}))",
    _SAVE_ARRAYS,
)
_INTO_MODEL = "In Python, with your Keras model built as model"
KERAS_WEIGHTS = Conversion(
    f"a file of Keras {_NO_ARCHITECTURE}", _INTO_MODEL, "model.load_weights({file})", "model.save('converted.keras')"
)
TF_CHECKPOINT = Conversion(
    f"part of a TensorFlow checkpoint: {_NO_ARCHITECTURE}",
    f"{_INTO_MODEL}, if its save_weights wrote the checkpoint",
    "model.load_weights({file})",
    "model.save('converted.h5')",
)
KERAS_CONFIG = Conversion(
    "a Keras architecture with no weights",
    "If you trust it, join the two in Python, with the file of its weights as weights",
    "import keras, pathlib; model = keras.models.model_from_json(pathlib.Path({file}).read_text())",
    "model.load_weights(weights); model.save('converted.keras')",
)
HDF5 = Conversion(
    "an HDF5 file that is neither a whole Keras model nor a MATLAB file",
    "If it holds plain arrays, convert it in Python. Those that MATLAB or Julia wrote also need transposing",
    "import h5py, numpy; arrays = {{name: data[()] for name, data in h5py.File({file}).items()}}",
    _SAVE_ARRAYS,
)
TFLITE = Conversion(
    "a TFLite model, which is not read",
    "Give the Keras model that it came from, or convert it in a shell",
    _TF2ONNX,
    "python -m tf2onnx.convert --tflite {file} --output converted.onnx",
)
SAVED_MODEL = Conversion(
    "a TensorFlow SavedModel, which is not read",
    TFLITE.how,
    _TF2ONNX,
    "python -m tf2onnx.convert --saved-model {file} --output converted.onnx",
)
GRAPH_DEF = Conversion(
    "a frozen TensorFlow graph, which is not read",
    "Convert it in a shell, with the names of its input and output for x and u",
    _TF2ONNX,
    "python -m tf2onnx.convert --graphdef {file} --inputs x:0 --outputs u:0 --output converted.onnx",
)
WORKBOOK = Conversion(
    "a workbook, which is not read",
    "Save each sheet as a CSV file with its array's name, and give their folder. In Python",
    "import os, pandas; os.mkdir('converted'); sheets = pandas.read_excel({file}, sheet_name=None, header=None)",
    "for name in sheets: sheets[name].to_csv(f'converted/{{name}}.csv', header=False, index=False)",
)
OCTAVE = Conversion(
    "in Octave's own format, which is not read", "Convert it in Octave", "load({file});", "save('-v7', 'converted.mat')"
)
LFS_POINTER = Conversion(
    "a Git LFS pointer, which only stands for the real file",
    "Fetch that in a shell, in its repository",
    "git lfs install",
    "git lfs pull",
)
LFS_MARK = "version https://git-lfs"
ARCHIVE = Conversion(
    "an archive of other files",
    "Unpack it, and give the file or the folder of CSV files in it. In Python",
    "import shutil",
    "shutil.unpack_archive({file}, 'converted', {part!r})",
)
COMPRESSED = Conversion(
    "a compressed file",
    "Unpack it, and give the result. In Python",
    "import pathlib; content = {file}.read()",
    "pathlib.Path('converted').write_bytes(content)",
)
UNPACKED = Conversion(
    "a model's archive that has been unpacked",
    "Pack it again, and give the result. In Python",
    "import shutil",
    "shutil.make_archive('converted', 'zip', {file})",
)

_IN_MATLAB = "Convert it in MATLAB"
_SYSTEM = Conversion(
    "which is not read",
    f"{_IN_MATLAB}, after absorbDelay if it has delays",
    "load({file}); assert(~hasdelay({part})); [A, B, C, D, Ts] = ssdata({part});",
    "save('converted.mat', 'A', 'B', 'C', 'D', 'Ts')",
)
_DEEP_NETWORK = Conversion(_SYSTEM.what, _IN_MATLAB, "load({file});", "exportONNXNetwork({part}, 'converted.onnx')")
_AGENT = Conversion(
    _SYSTEM.what,
    "Export its actor in MATLAB; the file will lack any clipping of the actions",
    "load({file}); actor = getModel(getActor({part}));",
    "exportONNXNetwork(actor, 'converted.onnx')",
)
_SHALLOW_NETWORK = Conversion(
    _SYSTEM.what,
    "If it is a feedforwardnet or a fitnet with the default mapminmax at both ends, convert it in MATLAB",
    "load({file}); net = {part}; n = net.numLayers; LW = net.LW; s.W = [net.IW(1), LW(2:n+1:end)]; s.b = net.b; "
    "for k = 1:n, s.activation{{k}} = net.layers{{k}}.transferFcn; end; assert(nnz(net.layerConnect) == n-1 && "
    "nnz(net.inputConnect) == 1);",
    "p = net.inputs{{1}}.processSettings{{end}}; q = net.outputs{{n}}.processSettings{{end}}; s.input_scale = p.gain; "
    "s.input_offset = p.xoffset - p.ymin./p.gain; s.output_scale = 1./q.gain; "
    "s.output_offset = q.xoffset - q.ymin./q.gain; save('converted.mat', '-struct', 's')",
)
_PLANT_CLASSES = {"ss|tf|zpk|idss|idtf": _SYSTEM}
_CONTROLLER_CLASSES = {
    "network": _SHALLOW_NETWORK,
    "SeriesNetwork|DAGNetwork|dlnetwork": _DEEP_NETWORK,
    r"rl\w+Agent": _AGENT,
}
_FRAMEWORK_WEIGHT = re.compile(r"weight(_[ih]h_l\d+)?|.*[/_]kernel(:0)?|kernel|coefs_?\d*|arr_\d+")
"""What PyTorch, Keras, scikit-learn and `numpy.savez` without names call a layer's weights."""


def quoted(path: str | os.PathLike[str]) -> str:
    """A path as text in Python."""
    return repr(os.fspath(path))


def refuse_objects(path: str | os.PathLike[str], arrays: Mapping[str, object], *, of_plant: bool) -> None:
    """For a file that lacks a plant or a controller: say so if a MATLAB object stands in its place."""
    classes = _PLANT_CLASSES if of_plant else _CONTROLLER_CLASSES
    objects = {name: value for name, value in arrays.items() if isinstance(value, Unread) and value.matlab_class}
    for pattern, conversion in classes.items():
        for name, value in objects.items():
            if re.fullmatch(pattern, short_name(value.matlab_class)):
                file = "'" + os.fspath(path).replace("'", "''") + "'"
                variable = name if re.fullmatch(r"\w+(\(\d+\)|\.\w+)*", name) else "object"
                raise conversion.refusal(f"In {path}, {name} is {value.what},", file, variable)


def refuse_bare_weights(path: str | os.PathLike[str], arrays: Mapping[str, object]) -> None:
    """For a file that lacks a controller: say so if it has a framework's weights."""
    weights = [name for name in arrays if _FRAMEWORK_WEIGHT.fullmatch(short_name(name))]
    if weights:
        raise InputError(
            f"{path} holds {_NO_ARCHITECTURE}, such as {weights[0]}. ONNX and Keras files hold both, so export the "
            "model itself. Or, if it is a plain chain of layers, save it under our names. In Python, with the lists W "
            "(each outputs × inputs), b and activation (one name a layer):\n"
            "    import json; layers = dict(W=W, b=b, activation=activation)\n"
            "    with open('converted.json', 'w') as out: json.dump(layers, out, default=lambda a: a.tolist())\n"
            f"Arrays that are stored that way can also be mapped, as in --name W1={weights[0]}."
        )
