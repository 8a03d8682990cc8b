// Two `cuda` devices for torch's CPU build. Their memory is the host's, and each operation is the
// CPU's, after a check that it mixes no devices. Load this before torch is imported.
#include <ATen/core/Tensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

using at::Tensor;
using namespace c10;

static thread_local DeviceIndex current = 0;
extern "C" {
int current_device() { return current; }
int exchange_device(int index) { return index < 0 ? current : std::exchange(current, index); }
}

static Device resolved(Device device) { return device.has_index() ? device : Device(kCUDA, current); }

static struct : Allocator {
    DataPtr allocate(size_t size) override {
        void *memory = alloc_cpu(size);
        return {memory, memory, free_cpu, Device(kCUDA, current)};
    }
    void copy_data(void *to, const void *from, size_t size) const override { memcpy(to, from, size); }
} host_memory;
REGISTER_ALLOCATOR(kCUDA, &host_memory)

struct Guard : impl::NoOpDeviceGuardImpl<kCUDA> {
    Device getDevice() const override { return {kCUDA, current}; }
    Device exchangeDevice(Device to) const override { return {kCUDA, (DeviceIndex)exchange_device(to.index())}; }
    void setDevice(Device to) const override { exchange_device(to.index()); }
    void uncheckedSetDevice(Device to) const noexcept override { exchange_device(to.index()); }
    Stream getStream(Device of) const noexcept override { return Stream(Stream::DEFAULT, of); }
    Stream getDefaultStream(Device of) const override { return getStream(of); }
    Stream exchangeStream(Stream stream) const noexcept override { return stream; }
    DeviceIndex deviceCount() const noexcept override { return 2; }
    void record(void **, const Stream &, DeviceIndex, EventFlag) const override {}
    void block(void *, const Stream &) const override {}
    bool queryEvent(void *) const override { return true; }
};
C10_REGISTER_GUARD_IMPL(CUDA, Guard)

namespace at {
struct CUDAHooks : CUDAHooksInterface {
    explicit CUDAHooks(CUDAHooksArgs) {}
    void init() const override {}
    bool isBuilt() const override { return true; }
    bool hasCUDA() const override { return true; }
    bool isAvailable() const override { return true; }
    bool hasPrimaryContext(DeviceIndex) const override { return true; }
    DeviceIndex getCurrentDevice() const override { return current; }
    DeviceIndex deviceCount() const override { return 2; }
};
REGISTER_CUDA_HOOKS(CUDAHooks);
}

// The same memory, said to be on another device.
static Tensor alias_on(Device device, const Tensor &tensor) {
    auto owner = new Storage(tensor.storage());
    DataPtr data(owner->mutable_data(), owner, [](void *held) { delete (Storage *)held; }, device);
    Allocator *allocator = device.is_cuda() ? &host_memory : GetAllocator(kCPU);
    Storage storage({}, owner->nbytes(), std::move(data), allocator, true);
    DispatchKeySet keys(device.is_cuda() ? DispatchKey::CUDA : DispatchKey::CPU);
    auto alias = make_intrusive<TensorImpl>(std::move(storage), keys, tensor.dtype());
    alias->set_sizes_and_strides(tensor.sizes(), tensor.strides(), tensor.storage_offset());
    return Tensor(std::move(alias));
}

template <class Change> static void change_tensors(IValue &value, Change change) {
    if (value.isTensor() && value.toTensor().defined()) value = change(value.toTensor());
    if (!value.isTensorList() && !value.isOptionalTensorList()) return;
    auto list = value.toList().copy();
    for (size_t k = 0; k < list.size(); k++) {
        IValue item = list.get(k);
        if (item.isTensor() && item.toTensor().defined()) list.set(k, change(item.toTensor()));
    }
    value = list;
}

static void on_the_cpu(const OperatorHandle &op, Stack *stack) {
    const auto &name = op.schema().name();
    const auto &arguments = op.schema().arguments();
    const size_t first = stack->size() - arguments.size();
    const bool copies = name == "aten::copy_";
    std::optional<Device> device;
    std::vector<std::pair<Tensor, Tensor>> written;
    auto meet = [&](Device other) {
        TORCH_CHECK(copies || !device || device == resolved(other), name, " mixes two GPUs");
        device = resolved(other);
    };
    for (size_t k = 0; k < arguments.size(); k++) {
        IValue &value = (*stack)[first + k];
        const bool writes = arguments[k].alias_info() && arguments[k].alias_info()->isWrite();
        const bool indexes = value.isOptionalTensorList();
        TORCH_CHECK(!value.isGenerator(), name, " takes a generator of the CPU's for a GPU");
        if (value.isDevice() && value.toDevice().is_cuda()) meet(value.toDevice()), value = Device(kCPU);
        change_tensors(value, [&](const Tensor &given) {
            const bool is_number = !given.dim() && !writes;
            TORCH_CHECK(given.is_cuda() || copies || indexes || is_number, name, " mixes a GPU and the CPU");
            if (given.is_cuda()) meet(given.device());
            Tensor alias = given.is_cuda() ? alias_on(kCPU, given) : given;
            if (writes) written.emplace_back(given, alias);
            return alias;
        });
    }
    {
        DispatchKeySet above({DispatchKey::Python, DispatchKey::PythonTLSSnapshot, DispatchKey::ADInplaceOrView,
                              DispatchKey::FuncTorchDynamicLayerFrontMode, DispatchKey::FuncTorchDynamicLayerBackMode});
        impl::ExcludeDispatchKeyGuard below(above | autograd_dispatch_keyset);
        op.redispatchBoxed(DispatchKeySet(DispatchKey::CPU), stack);
    }
    for (auto &[given, alias] : written) {  // The operation may have resized it.
        if (given.storage().data() != alias.storage().data()) {
            given.storage().set_data_ptr_noswap(std::move(alias_on(given.device(), alias).storage().mutable_data_ptr()));
            given.storage().set_nbytes(alias.storage().nbytes());
        }
        if (!given.sizes().equals(alias.sizes()) || !given.strides().equals(alias.strides()))
            given.unsafeGetTensorImpl()->set_sizes_and_strides(alias.sizes(), alias.strides(), alias.storage_offset());
    }
    for (size_t k = first; k < stack->size(); k++)
        change_tensors((*stack)[k], [&](const Tensor &result) {
            for (auto &[given, alias] : written)
                if (alias.is_same(result)) return given;
            return alias_on(device.value_or(Device(kCUDA, current)), result);
        });
}

static Tensor &set_storage(Tensor &tensor, Storage storage, int64_t offset, IntArrayRef sizes, IntArrayRef strides) {
    TensorImpl *impl = tensor.unsafeGetTensorImpl();
    impl->set_storage_keep_dtype(std::move(storage));
    strides.empty() ? impl->set_sizes_contiguous(sizes) : impl->set_sizes_and_strides(sizes, strides);
    impl->set_storage_offset(offset);
    return tensor;
}

static Tensor &set_whole_storage(Tensor &tensor, Storage storage) {
    return set_storage(tensor, storage, 0, {(int64_t)storage.nbytes() / tensor.element_size()}, {});
}

extern "C" void register_operations() {
    static torch::Library library(torch::Library::IMPL, "aten", DispatchKey::CUDA, __FILE__, __LINE__);
    // These have to share the very storage of their argument.
    library.impl("as_strided", &at::native::as_strided_tensorimpl);
    library.impl("view", &at::native::view);
    library.impl("unfold", &at::native::unfold);
    library.impl("_reshape_alias", &at::native::_reshape_alias);
    library.impl("set_.source_Storage", &set_whole_storage);
    library.impl("set_.source_Storage_storage_offset", &set_storage);
    for (const OperatorName &name : Dispatcher::singleton().getAllOpNames()) {
        auto op = Dispatcher::singleton().findSchema(name);
        if (!op || !name.name.starts_with("aten::") || op->hasKernelForDispatchKey(DispatchKey::CUDA)) continue;
        if (op->hasKernelForDispatchKey(DispatchKey::CPU) || toString(name) == "aten::copy_")
            library.impl(toString(name).c_str(), torch::CppFunction::makeFromBoxedFunction<on_the_cpu>());
    }
}
