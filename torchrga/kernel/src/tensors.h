// Reads and makes tensors through their public methods alone, and so depends on no version of torch.
#pragma once
#include <Python.h>
#include <sys/mman.h>

#include <algorithm>
#include <memory>
#include <utility>

#include "job.h"

namespace {

PyObject *tensor_type, *parameter_type, *float32, *float64, *get_num_threads, *empty_like;
PyObject* storage_error;  // raised past the fallback, since torch would read the same memory
struct {
  PyObject *dtype, *is_cpu, *is_neg, *shape, *stride, *data_ptr, *new_empty;
  PyObject *storage_offset, *untyped_storage, *nbytes;
} name;

struct Release { void operator()(PyObject* o) const { Py_DECREF(o); } };
using Owned = std::unique_ptr<PyObject, Release>;
Owned get(PyObject* o, PyObject* attribute) { return Owned(PyObject_GetAttr(o, attribute)); }
Owned call(PyObject* o, PyObject* method, PyObject* argument = nullptr) {
  return Owned(PyObject_CallMethodObjArgs(o, method, argument, nullptr));
}

struct Input {
  PyObject* tensor = nullptr;
  Owned sizes;
  int dims, width;  // batch dimensions, and components
  Index shape[kMaxDims + 1], stride[kMaxDims + 1];
  void* data;
  bool wide;
};

void* address(PyObject* tensor) {
  Owned pointer = call(tensor, name.data_ptr);
  return pointer ? PyLong_AsVoidPtr(pointer.get()) : nullptr;
}

// The whole number that a method returns, or -1.
Index ask(PyObject* o, PyObject* method) {
  Owned answer = call(o, method);
  return answer ? PyLong_AsLongLong(answer.get()) : -1;
}

// Whether there is memory behind every element. data_ptr() does not tell: it adds the offset of a
// view to the storage's address also where that is null, as it is in torch's zero tensors.
bool is_backed(const Input& in) {
  const Index itemsize = in.wide ? 8 : 4;
  const Index offset = ask(in.tensor, name.storage_offset);
  Owned storage = offset < 0 ? nullptr : call(in.tensor, name.untyped_storage);
  const Index held = storage ? ask(storage.get(), name.nbytes) : -1;
  if (held < 0) return false;
  Index last = offset + (in.width - 1) * in.stride[in.dims];
  for (int d = 0; d < in.dims; d++) last += (in.shape[d] - 1) * in.stride[d];
  if (last >= held / itemsize) {
    PyErr_Format(storage_error,
                 "a tensor of shape %R needs %lld bytes, but its storage holds %lld. "
                 "It was freed or resized: restore it before this call and its backward pass.",
                 in.sizes.get(), (long long)((last + 1) * itemsize), (long long)held);
    return false;
  }
  const Index address = reinterpret_cast<std::uintptr_t>(in.data);
  return address != 0 && address != offset * itemsize;
}

// Accepts a plain, dense, non-empty CPU tensor of floats whose last dimension is `last`.
bool read(PyObject* tensor, int last, Input& in) {
  PyObject* type = reinterpret_cast<PyObject*>(Py_TYPE(tensor));
  if (type != tensor_type && type != parameter_type) return false;
  Owned dtype = get(tensor, name.dtype), strides;
  in.wide = dtype.get() == float64;
  if (!in.wide && dtype.get() != float32) return false;
  if (get(tensor, name.is_cpu).get() != Py_True) return false;
  if (call(tensor, name.is_neg).get() != Py_False) return false;
  if (!(in.sizes = get(tensor, name.shape)) || !(strides = call(tensor, name.stride))) return false;
  const Py_ssize_t dims = PyTuple_Size(in.sizes.get());
  in.tensor = tensor, in.dims = dims - (last > 0), in.width = std::max(last, 1);
  if (in.dims < 0 || in.dims > kMaxDims) return false;
  for (int d = 0; d < dims; d++) {
    in.shape[d] = PyLong_AsLongLong(PyTuple_GetItem(in.sizes.get(), d));
    in.stride[d] = PyLong_AsLongLong(PyTuple_GetItem(strides.get(), d));
    if (in.shape[d] <= 0 || in.stride[d] < 0) return false;
  }
  if (last == 0) in.stride[in.dims] = 1;
  else if (in.shape[in.dims] != last) return false;
  in.data = address(tensor);
  if (PyErr_Occurred() || !is_backed(in)) return false;
  return reinterpret_cast<std::uintptr_t>(in.data) % (in.wide ? 8 : 4) == 0;
}

// Lines an input up with the job's dimensions.
Array broadcast(const Job& job, const Input& in) {
  Array a{in.data, in.wide, false, in.width, in.stride[in.dims], {}};
  for (int d = 0; d < in.dims; d++)
    a.stride[job.dims - in.dims + d] = in.shape[d] == 1 ? 0 : in.stride[d];
  return a;
}

// Page faults in a large fresh result cost more than filling it. NumPy gives the same advice.
void advise_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] std::uintptr_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t kHuge = 2 << 20;
  const auto first = reinterpret_cast<std::uintptr_t>(data), skip = -first % kHuge;
  if (bytes >= 2 * kHuge)
    madvise(static_cast<char*>(data) + skip, (bytes - skip) / kHuge * kHuge, MADV_HUGEPAGE);
#endif
}

// A new contiguous tensor of `in.sizes`, which `in` then describes.
Owned allocate(Input& in) {
  bool alike = std::exchange(in.stride[in.dims], 1) == 1;
  Index stride = in.width;
  for (int d = in.dims - 1; d >= 0; d--)
    alike &= std::exchange(in.stride[d], stride) == stride, stride *= in.shape[d];
  // empty_like takes half the time, but keeps the order of the strides.
  Owned fresh = alike ? Owned(PyObject_CallFunctionObjArgs(empty_like, in.tensor, nullptr))
                      : call(in.tensor, name.new_empty, in.sizes.get());
  if (!fresh || !(in.data = address(fresh.get()))) return nullptr;
  advise_huge_pages(in.data, stride * (in.wide ? 8 : 4));
  return fresh;
}

// A new contiguous tensor with the dtype of `like`, which `out` then describes.
Owned allocate(Input& out, const Input& like, const Index* shape, int dims, int width) {
  out.tensor = like.tensor, out.wide = like.wide, out.dims = dims, out.width = width;
  std::copy_n(shape, dims, out.shape);
  out.shape[dims] = width;
  std::fill_n(out.stride, dims + 1, 0);
  out.sizes.reset(PyTuple_New(dims + 1));
  if (!out.sizes) return nullptr;
  for (int d = 0; d <= dims; d++)
    PyTuple_SetItem(out.sizes.get(), d, PyLong_FromLongLong(out.shape[d]));
  return allocate(out);
}

bool import_torch() {
  Owned torch(PyImport_ImportModule("torch"));
  Owned nn(torch ? PyImport_ImportModule("torch.nn") : nullptr);
  if (!nn || !(tensor_type = PyObject_GetAttrString(torch.get(), "Tensor")) ||
      !(parameter_type = PyObject_GetAttrString(nn.get(), "Parameter")) ||
      !(float32 = PyObject_GetAttrString(torch.get(), "float32")) ||
      !(float64 = PyObject_GetAttrString(torch.get(), "float64")) ||
      !(empty_like = PyObject_GetAttrString(torch.get(), "empty_like")) ||
      !(get_num_threads = PyObject_GetAttrString(torch.get(), "get_num_threads")))
    return false;
  auto intern = PyUnicode_InternFromString;
  name = {intern("dtype"),  intern("is_cpu"),   intern("is_neg"),   intern("shape"),
          intern("stride"), intern("data_ptr"), intern("new_empty"),
          intern("storage_offset"), intern("untyped_storage"), intern("nbytes")};
  storage_error = PyErr_NewException("torchrga.kernel.StorageError", PyExc_RuntimeError, nullptr);
  return storage_error != nullptr;
}

}  // namespace
