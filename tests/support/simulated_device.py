"""An accelerator in Python: its tensors wrap CPU ones, refuse to mix with them, and count what makes the host wait.

Importing this registers the device "sim" for good, so only a process of its own may do that.
"""

import contextlib

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
syncs = []  # the name of each operator that waited for the device


class Backend:
    is_available = is_initialized = _is_in_bad_fork = staticmethod(lambda: True)
    device_count = staticmethod(lambda: 1)
    current_device = staticmethod(lambda: 0)
    manual_seed_all = set_device = synchronize = set_rng_state = staticmethod(lambda *args: None)
    get_rng_state = staticmethod(lambda *args: torch.zeros(1, dtype=torch.uint8))
    get_amp_supported_dtype = staticmethod(lambda: [torch.bfloat16, torch.float16])
    device = staticmethod(lambda *args: contextlib.nullcontext())
    mem_get_info = staticmethod(lambda *args: (8e9, 8e9))


_setup_privateuseone_for_python_backend("sim", Backend())
DEVICE = torch.device("sim:0")
torch.accelerator.synchronize = lambda *args: syncs.append("synchronize")
torch.accelerator.empty_cache = lambda: None
WAITING = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select, aten._unique2, aten.unique_dim}
WAITING |= {aten._linalg_check_errors}
TAKE_HOST_INDICES = {aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_}


class SimTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        options = {"strides": values.stride(), "storage_offset": values.storage_offset(), "dtype": values.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, device=DEVICE, **options)
        tensor.values_on_host = values
        return tensor

    def __repr__(self):
        return f"sim {self.values_on_host}"

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self):
        raise TypeError("can't convert a sim tensor to numpy; use .cpu() first")

    def __deepcopy__(self, memo):
        copied = self.detach().clone()
        return torch.nn.Parameter(copied, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copied

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        kwargs, packet = dict(kwargs or {}), func.overloadpacket
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        from_host = [tensor for tensor in tensors if not isinstance(tensor, SimTensor) and tensor.dim()]
        takes_indices = packet in TAKE_HOST_INDICES and isinstance(args[0], SimTensor)
        if (
            from_host
            and packet is not aten.copy_
            and not (takes_indices and not any(t.is_floating_point() for t in from_host))
        ):
            raise RuntimeError(f"Expected all tensors to be on the same device, but found sim and cpu in {func}")
        target = torch.device(kwargs.get("device") or DEVICE)
        if packet is aten.copy_:
            crosses = isinstance(args[0], SimTensor) != isinstance(args[1], SimTensor)
            waits = crosses and not (args[2] if len(args) > 2 else kwargs.get("non_blocking"))
        else:
            waits = packet in WAITING or (target.type == "cpu" and not kwargs.get("non_blocking"))
            waits |= takes_indices and any(index is not None and index.dtype == torch.bool for index in args[1])
        if waits:
            syncs.append(str(func))
        kwargs.pop("non_blocking", None)  # it would ask for pinned memory
        if target.type == "sim" and "device" in kwargs:
            kwargs["device"] = torch.device("cpu")
        unwrap = lambda leaf: leaf.values_on_host if isinstance(leaf, SimTensor) else leaf  # noqa: E731
        outputs = func(*tree_map(unwrap, args), **tree_map(unwrap, kwargs))
        if target.type != "sim" or (packet is aten.copy_ and not isinstance(args[0], SimTensor)):
            return outputs
        if any(getattr(leaf, "dtype", None) == torch.float64 for leaf in tree_leaves(outputs)):
            raise TypeError(f"Like MPS, this device has no float64, which {func} gave.")
        wrapped = tree_map(lambda leaf: SimTensor(leaf) if isinstance(leaf, torch.Tensor) else leaf, outputs)
        return wrapped if outputs is None else return_and_correct_aliasing(func, args, kwargs, wrapped)


library = torch.library.Library("aten", "IMPL")


def make_factory(name):
    packet, _, overload = name.partition(".")
    func = getattr(getattr(aten, packet), overload or "default")

    def factory(*args, **kwargs):
        return SimTensor(func(*args, **{**kwargs, "device": torch.device("cpu"), "pin_memory": None}))

    library.impl(name, factory, "PrivateUse1")


for name in ("empty.memory_format", "empty_strided", "arange", "arange.start", "arange.start_step", "linspace", "eye"):
    make_factory(name)


def copy_from(source, target, non_blocking=False):
    """`torch.tensor(..., device=...)` comes here, with Python's dispatch switched off."""
    syncs.append("torch.tensor")
    target.values_on_host.copy_(source)
    return target


library.impl("_copy_from", copy_from, "PrivateUse1")
