"""A device whose tensors keep their values on the CPU, and which refuses what a GPU refuses.

torch cannot forget a device again, so only on_pretend_device.py imports this, in its own process.
"""

from contextlib import nullcontext
from types import SimpleNamespace

import torch
from torch._C import DispatchKey
from torch._subclasses import FakeTensor
from torch.utils import _pytree, backend_registration

aten = torch.ops.aten
state = SimpleNamespace(has_float64=True, random_state_reads=0)
_TAKE_CPU_INDICES = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


def _random_state(*_):
    state.random_state_reads += 1
    return torch.empty(0)


backend_registration._setup_privateuseone_for_python_backend("pretend")
DEVICE = torch.device("pretend:0")
vars(torch.pretend).update(
    _initialized=True,
    device=nullcontext,
    get_rng_state=_random_state,
    set_rng_state=lambda *_: None,
    get_amp_supported_dtype=lambda: [torch.float16],
)


class Pretend(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype == torch.float64 and not state.has_float64:
            raise TypeError("the pretend device has no float64")
        layout = values.shape, values.stride(), values.storage_offset()
        with torch.inference_mode(values.is_inference()):
            self = cls._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=DEVICE)
        self.on_cpu = values
        return self

    def __repr__(self):
        return f"Pretend({self.on_cpu})"

    def data_ptr(self):
        return self.on_cpu.data_ptr()

    def tolist(self):
        return self.on_cpu.tolist()

    def numpy(self, *, force=False):
        assert force, "a device's tensor has no NumPy view"
        return self.on_cpu.numpy(force=True).copy()

    # torch.compile looks inside through these two.
    def __tensor_flatten__(self):
        return ["on_cpu"], None

    @staticmethod
    def __tensor_unflatten__(inner, *_):
        return Pretend(inner["on_cpu"])

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is aten._has_compatible_shallow_copy_type.default:
            return False
        if function.namespace == "torch_ch" and not isinstance(args[0].on_cpu, FakeTensor):
            return function._op_dk(DispatchKey.CompositeExplicitAutograd, *args, **kwargs)
        if function.has_kernel_for_dispatch_key(DispatchKey.CompositeImplicitAutograd):
            return function._op_dk(DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
        _refuse_mixed_devices(function, args, kwargs)
        result = _computed(function, args, kwargs)
        if function._schema.is_mutable:
            return kwargs.get("out", args[0])
        if (kwargs.get("device") or DEVICE).type == "cpu":
            return result
        return _pytree.tree_map_only(torch.Tensor, Pretend, result)


def _refuse_mixed_devices(function, args, kwargs):
    """As in CUDA, only copies, indices and tensors without an axis may come from the CPU."""
    if function is aten.copy_.default:
        return
    operands = (args[0], args[2:]) if function.overloadpacket in _TAKE_CPU_INDICES else args
    for x in _pytree.tree_leaves((operands, kwargs)):
        if torch.is_tensor(x) and not isinstance(x, Pretend) and x.ndim:
            raise RuntimeError(f"{function} was given tensors of two devices")


def _computed(function, args, kwargs):
    args, kwargs = _pytree.tree_map_only(Pretend, lambda x: x.on_cpu, (args, kwargs))
    return function(*args, **kwargs | ({"device": "cpu"} if "device" in kwargs else {}))


def _creating(function):
    return lambda *args, **kwargs: Pretend(_computed(function, args, kwargs))


def _copy(source, target, non_blocking=False):
    _computed(aten.copy_.default, (target, source), {})
    return target


_kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")
_kernels.impl("_copy_from", _copy)
for _function in (
    aten.empty.memory_format,
    aten.empty_strided.default,
    *(getattr(aten.arange, name) for name in ("default", "start", "start_step")),
    *(getattr(aten.eye, name) for name in ("default", "m")),
):
    _kernels.impl(_function, _creating(_function))
