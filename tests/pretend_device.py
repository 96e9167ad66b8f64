"""A pretend accelerator. Importing this registers it for the whole process.

Its tensors wrap CPU ones. Like CUDA it refuses to mix devices, has its own random numbers, and
makes the host wait whenever a value comes back, or goes over without `non_blocking`.
"""

import lightning as L
import torch
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
GENERATOR = torch.Generator().manual_seed(77)
#: An entry for each time that the host has waited.
WAITS = []
#: The types that it refuses, even in a copy to or from the CPU, as Apple's MPS does float64.
LACKS = set()


class _Backend(backend_registration._DummyBackendModule):
    def manual_seed(self, seed):
        GENERATOR.manual_seed(seed)

    def get_rng_state(self, device=None):
        return GENERATOR.get_state()

    def set_rng_state(self, state, device=None):
        GENERATOR.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.bfloat16]

    manual_seed_all = manual_seed


backend_registration._setup_privateuseone_for_python_backend("pretend", _Backend())
torch.autograd.set_multithreading_enabled(False)  # it has no streams for autograd's threads
torch.__future__.set_swap_module_params_on_conversion(True)
DEVICE = torch.device("pretend", 0)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        made = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, **layout
        )
        made.host = host
        return made

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _on_host(operation, *args, **(kwargs or {}))

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"{self.host} on {DEVICE}"

    def __reduce_ex__(self, protocol):
        return self.host.__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = OnDevice(self.host.clone())
        return torch.nn.Parameter(twin, self.requires_grad) if hasattr(self, "_is_param") else twin

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.host = other.host


def _on_host(operation, *args, **kwargs):
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    stays = torch.device(kwargs.get("device") or DEVICE).type == DEVICE.type
    _apply_rules(operation, args, kwargs, tensors, stays)
    given = {id(getattr(tensor, "host", tensor)): tensor for tensor in tensors}
    plain, options = tree_map_only(OnDevice, lambda tensor: tensor.host, (args, kwargs))
    if options.get("device") is not None:
        options["device"] = torch.device("cpu")
    with torch.random.fork_rng([], torch.Tag.nondeterministic_seeded in operation.tags):
        if draws := torch.Tag.nondeterministic_seeded in operation.tags:
            torch.set_rng_state(GENERATOR.get_state())
        result = operation(*plain, **options)
        if draws:
            GENERATOR.set_state(torch.get_rng_state())

    def back(host):
        if host.dtype in LACKS:
            raise TypeError(f"{operation} gives {host.dtype}, which {DEVICE} does not have")
        if operation._schema.is_mutable and id(host) in given:
            if torch.Tag.inplace_view in operation.tags:  # such as squeeze_
                with torch._C._DisableTorchDispatch():
                    given[id(host)].as_strided_(host.shape, host.stride(), host.storage_offset())
            return given[id(host)]
        if host._is_zerotensor():  # autograd's zeros without memory
            host = torch.zeros(host.shape, dtype=host.dtype)
        viewed = args[0].is_inference() if operation.is_view else torch.is_inference_mode_enabled()
        with torch.inference_mode(viewed):
            return OnDevice(host) if stays else host

    return tree_map_only(torch.Tensor, back, result)


def _apply_rules(operation, args, kwargs, tensors, stays):
    kind, on_host = operation.overloadpacket, [t for t in tensors if not isinstance(t, OnDevice)]
    if kind in (aten.copy_, aten._to_copy, aten._foreach_copy_):
        waits = not (kwargs.get("non_blocking") or args[2:] == (True,))
        if not stays or (on_host and (waits or (args[0] is on_host[0] and kind is aten.copy_))):
            WAITS.append(str(operation))
    elif kind in (aten._local_scalar_dense, aten.equal, aten.nonzero):
        WAITS.append(str(operation))
    elif kwargs.get("generator") is not None:
        raise RuntimeError(f"{operation} was given a generator of the CPU")
    elif any(t.ndim for t in on_host) and kind is not aten._has_compatible_shallow_copy_type:
        indexes = kind in (aten.index, aten.index_put_) and isinstance(args[0], OnDevice)
        if not indexes:
            raise RuntimeError(f"{operation} mixes the CPU with {DEVICE}")


def _copy_over(source, target, non_blocking=False):
    return _on_host(aten.copy_.default, target, source, non_blocking)


_LIBRARIES = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
_LIBRARIES[0].fallback(_on_host, "PrivateUse1")
_LIBRARIES[1].impl("_copy_from", _copy_over, "PrivateUse1")
for _maker in aten.empty.memory_format, aten.empty_strided.default:
    _LIBRARIES[1].impl(_maker, lambda *a, op=_maker, **k: _on_host(op, *a, **k), "PrivateUse1")


class _Accelerator(L.pytorch.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass

    @staticmethod
    def get_parallel_devices(devices):
        return [DEVICE]


def options():
    """For a Trainer."""
    strategy = L.pytorch.strategies.SingleDeviceStrategy(DEVICE, accelerator=_Accelerator())
    return {"strategy": strategy, "accelerator": "auto"}
