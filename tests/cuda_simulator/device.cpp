// Gives a CPU build of torch two "cuda" devices in host memory. Their tensors carry CUDA's dispatch
// key, so autograd runs them on its device threads. Each operator runs as its CPU version.
#include <ATen/Context.h>
#include <ATen/EmptyTensor.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_as_complex_native.h>
#include <ATen/ops/view_as_real_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/library.h>

#include <map>
#include <mutex>
#include <set>

using namespace at;

namespace {

constexpr DeviceIndex kDevices = 2;
constexpr size_t kAlignment = 512;         // as in torch's caching allocator
constexpr size_t kMostPoisoned = 1 << 26;  // a larger allocation keeps its pages untouched

thread_local DeviceIndex thread_device = 0;
thread_local int fallback_depth = 0;
bool (*listener)(const char*) = nullptr;  // returns whether the event is forbidden

// The copies that the fallback makes to run an operator on the CPU are not reported.
void report(const std::string& event) {
  if (!listener || fallback_depth) return;
  TORCH_CHECK(!listener(event.c_str()), "called a synchronizing CUDA operation: ", event);
}

struct Allocation {
  uint64_t start, size, device;
};
std::mutex allocations_mutex;
auto& allocations = *new std::map<uint64_t, Allocation>;  // tensors may outlive static objects

void release(void* memory) {
  std::lock_guard lock(allocations_mutex);
  allocations.erase(uint64_t(memory));
  free(memory);
}

struct DeviceAllocator : Allocator {
  DataPtr allocate(size_t size) override {
    void* memory = nullptr;
    if (size) {
      TORCH_CHECK_WITH(OutOfMemoryError, !posix_memalign(&memory, kAlignment, size), "no memory");
      if (size < kMostPoisoned) memset(memory, 0xff, size);  // a number that is not written is NaN
      std::lock_guard lock(allocations_mutex);
      allocations[uint64_t(memory)] = {uint64_t(memory), size, uint64_t(thread_device)};
    }
    return {memory, memory, &release, Device(kCUDA, thread_device)};
  }
  DeleterFnPtr raw_deleter() const override { return &release; }
  void copy_data(void* to, const void* from, size_t size) const override { memcpy(to, from, size); }
};
DeviceAllocator device_allocator;

// Every operation finishes before it returns, so streams and events have nothing to do.
struct Guard : c10::impl::DeviceGuardImplInterface {
  DeviceType type() const override { return kCUDA; }
  DeviceIndex deviceCount() const noexcept override { return kDevices; }
  Device getDevice() const override { return Device(kCUDA, thread_device); }
  void setDevice(Device device) const override { uncheckedSetDevice(device); }
  void uncheckedSetDevice(Device device) const noexcept override {
    if (device.has_index()) thread_device = device.index();
  }
  Device exchangeDevice(Device device) const override {
    Device before = getDevice();
    setDevice(device);
    return before;
  }
  Stream getStream(Device device) const override { return Stream(Stream::DEFAULT, device); }
  Stream getDefaultStream(Device device) const override { return getStream(device); }
  Stream exchangeStream(Stream stream) const override { return stream; }
  void record(void**, const Stream&, DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  void synchronizeStream(const Stream&) const override {}
  void synchronizeDevice(DeviceIndex) const override {}
};

// A CPU tensor on the same memory.
Tensor on_host(const Tensor& x) {
  if (x.is_cpu()) return x;
  Tensor view = from_blob(x.data_ptr(), x.sizes(), x.strides(), x.options().device(kCPU));
  view._set_neg(x.is_neg());
  view._set_conj(x.is_conj());
  return view;
}

template <class T> using Maybe = std::optional<T>;
const DispatchKeySet kKeys(DispatchKey::CUDA);

Tensor make_empty(IntArrayRef shape, Maybe<ScalarType> dtype, Maybe<Layout>, Maybe<Device> device,
                  Maybe<bool>, Maybe<MemoryFormat> format) {
  DeviceGuard guard(*device);
  return at::detail::empty_generic(shape, &device_allocator, kKeys, dtype_or_default(dtype),
                                   format);
}

Tensor make_strided(IntArrayRef shape, IntArrayRef strides, Maybe<ScalarType> dtype, Maybe<Layout>,
                    Maybe<Device> device, Maybe<bool>) {
  DeviceGuard guard(*device);
  return at::detail::empty_strided_generic(shape, strides, &device_allocator, kKeys,
                                           dtype_or_default(dtype));
}

const Tensor& resize(const Tensor& x, IntArrayRef shape, Maybe<MemoryFormat>) {
  if (x.sizes() == shape) return x;
  x.unsafeGetTensorImpl()->set_sizes_contiguous(shape);
  StorageImpl* storage = x.storage().unsafeGetStorageImpl();
  size_t size = (x.numel() + x.storage_offset()) * x.itemsize();
  if (size > storage->nbytes()) {
    DeviceGuard guard(x.device());
    DataPtr larger = device_allocator.allocate(size);
    if (storage->nbytes()) memcpy(larger.get(), storage->data(), storage->nbytes());
    storage->set_data_ptr_noswap(std::move(larger));
    storage->set_nbytes(size);
  }
  return x;
}

Tensor& copy_into(Tensor& to, const Tensor& from, bool) {
  if (!to.numel()) return to;
  report(to.is_cpu() ? "download" : from.is_cpu() ? "upload" : "aten::copy_");
  if (from._is_zerotensor())
    on_host(to).zero_();
  else
    on_host(to).copy_(on_host(from));
  return to;
}

Tensor resize_and_copy(const Tensor& from, const Tensor& to) {
  Tensor resized = resize(to, from.sizes(), {});
  return copy_into(resized, from, false);
}

Scalar read_item(const Tensor& x) {
  report("download");
  return on_host(x).item();
}

// Whether some supported torch documents the call as having no deterministic version on CUDA.
bool is_nondeterministic(const c10::FunctionSchema& schema, ArrayRef<IValue> arguments) {
  static const std::set<std::string> always{"aten::kthvalue", "aten::histc", "aten::put_"};
  const std::string& name = schema.name();
  if (name == "aten::median" || name == "aten::nanmedian") return schema.returns().size() == 2;
  if (name == "aten::cumsum") return arguments[0].toTensor().is_floating_point();
  return always.count(name);
}

// Applies CUDA's rules for devices and for determinism, reports the operator, and runs it on the
// CPU.
void fallback(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const std::string& name = op.schema().name();
  bool takes_indices = name == "aten::index" || name.find("index_put") != std::string::npos;
  Maybe<Device> device;
  auto check = [&](const Tensor& x, bool is_index) {
    if (!x.defined() || (x.is_cpu() && !x.dim())) return;  // a CPU scalar is a kernel's argument
    if (is_index && x.is_cpu()) return report("upload");
    if (is_index && x.scalar_type() == kBool) report("aten::nonzero");
    TORCH_CHECK(!device || *device == x.device(), "Expected all tensors to be on the same device, ",
                "but found ", *device, " and ", x.device(), " in ", name);
    device = x.device();
  };
  const auto arguments = torch::jit::last(stack, op.schema().arguments().size());
  if (is_nondeterministic(op.schema(), arguments)) globalContext().alertNotDeterministic(name);
  for (const IValue& argument : arguments) {
    TORCH_CHECK(!argument.isGenerator(), "Expected a 'cuda' generator but found 'cpu' in ", name);
    if (argument.isTensor()) check(argument.toTensor(), false);
    if (argument.isList())
      for (const IValue& item : argument.toListRef())
        if (item.isTensor()) check(item.toTensor(), takes_indices);
  }
  report(name);

  struct Nested {
    Nested() { fallback_depth++; }
    ~Nested() { fallback_depth--; }
  } nested;
  OptionalDeviceGuard guard(device && device->is_cuda() ? device : std::nullopt);
  native::cpu_fallback(op, stack);
}

}  // namespace

namespace at {
struct CUDAHooks : CUDAHooksInterface {
  CUDAHooks(CUDAHooksArgs) {}
  void init() const override {}
  bool hasCUDA() const override { return true; }
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  DeviceIndex deviceCount() const override { return kDevices; }
  DeviceIndex getCurrentDevice() const override { return thread_device; }
};
REGISTER_CUDA_HOOKS(CUDAHooks);
}  // namespace at

REGISTER_ALLOCATOR(kCUDA, &device_allocator)
C10_REGISTER_GUARD_IMPL(CUDA, Guard);

TORCH_LIBRARY_IMPL(_, CUDA, m) {
  m.fallback(torch::CppFunction::makeFromBoxedFunction<&fallback>());
}

// The fallback itself needs these operators, and it cannot return a view.
TORCH_LIBRARY_IMPL(aten, CUDA, m) {
  m.impl("empty.memory_format", make_empty);
  m.impl("empty_strided", make_strided);
  m.impl("resize_", resize);
  m.impl("copy_", copy_into);
  m.impl("_copy_from_and_resize", resize_and_copy);
  m.impl("_local_scalar_dense", read_item);
  m.impl("as_strided", native::as_strided_tensorimpl);
  m.impl("view", native::view);
  m.impl("view_as_real", native::view_as_real);
  m.impl("view_as_complex", native::view_as_complex);
  m.impl("unfold", native::unfold);
  m.impl("_reshape_alias", native::_reshape_alias);
}

extern "C" {
int get_device() { return thread_device; }
void set_device(int index) { thread_device = index; }
void set_listener(bool (*function)(const char*)) { listener = function; }

// Writes the live allocation that holds the address, and returns whether there is one.
int find_allocation(uint64_t address, Allocation* found) {
  std::lock_guard lock(allocations_mutex);
  auto after = allocations.upper_bound(address);
  if (after == allocations.begin()) return false;
  *found = std::prev(after)->second;
  return address < found->start + found->size;
}
}
