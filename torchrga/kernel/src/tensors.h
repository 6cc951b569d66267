// Reads and makes tensors through their public methods alone, and so depends on no version of
// torch.
#pragma once
#include <Python.h>

#include <algorithm>
#include <climits>
#include <memory>

#include "job.h"
#include "platform.h"

namespace {

PyObject *tensor_type, *parameter_type, *float32, *float64, *int64, *get_num_threads, *empty_like;
PyObject *storage_type, *no_arguments;
PyObject* storage_error;  // does not fall back to the formulas, which would read the same memory

struct Release {
  void operator()(PyObject* o) const { Py_DECREF(o); }
};
using Owned = std::unique_ptr<PyObject, Release>;

Owned call(PyObject* function, PyObject* first, PyObject* second = nullptr) {
  return Owned(PyObject_CallFunctionObjArgs(function, first, second, nullptr));
}

bool is_a(PyObject* o, PyObject* type) { return reinterpret_cast<PyObject*>(Py_TYPE(o)) == type; }

// A method without arguments. Each call reads nine properties of each tensor, so the C function of
// a built-in method is called directly.
struct Method {
  PyObject* unbound;
  PyCFunction function = nullptr;
  int flags = 0;

  void find(PyObject* example, const char* name) {
    if (PyErr_Occurred()) return;
    unbound = PyObject_GetAttrString(reinterpret_cast<PyObject*>(Py_TYPE(example)), name);
    Owned bound(unbound ? PyObject_GetAttrString(example, name) : nullptr);
    if (!bound || !PyCFunction_Check(bound.get())) return;
    function = PyCFunction_GetFunction(bound.get());
    flags = PyCFunction_GetFlags(bound.get());
  }

  // `self` must be an instance of the example's class.
  Owned operator()(PyObject* self) const {
    if (flags == METH_NOARGS) return Owned(function(self, nullptr));
    if (flags != (METH_VARARGS | METH_KEYWORDS)) return call(unbound, self);
    auto with_keywords =
        reinterpret_cast<PyCFunctionWithKeywords>(reinterpret_cast<void*>(function));
    return Owned(with_keywords(self, no_arguments, nullptr));
  }
};

struct Property {
  PyObject* descriptor;
  descrgetfunc get;

  void find(const char* name) {
    if (PyErr_Occurred() || !(descriptor = PyObject_GetAttrString(tensor_type, name))) return;
    get = reinterpret_cast<descrgetfunc>(PyType_GetSlot(Py_TYPE(descriptor), Py_tp_descr_get));
    if (!get) PyErr_Format(PyExc_AttributeError, "Tensor.%s is no property", name);
  }

  Owned operator()(PyObject* tensor) const { return Owned(get(descriptor, tensor, tensor_type)); }
};

// These are looked up once, which is right since only the exact types of tensor are accepted.
struct {
  Property dtype, is_cpu, shape;
  Method is_neg, stride, data_ptr, storage_offset, untyped_storage, nbytes;
  PyObject* new_empty;
} torch;

// The integer that a method returns, or -1 after an error.
Index ask(const Method& method, PyObject* self) {
  Owned answer = method(self);
  return answer ? PyLong_AsLongLong(answer.get()) : -1;
}

void* address(PyObject* tensor) {
  Owned pointer = torch.data_ptr(tensor);
  return pointer ? PyLong_AsVoidPtr(pointer.get()) : nullptr;
}

struct Tensor {
  PyObject* object = nullptr;
  Owned sizes;
  Shape element;
  int dims = 0;               // of the batch
  Index shape[kMaxDims + 2];  // shape and stride include the element's dimensions
  Index stride[kMaxDims + 2];
  void* data;
  bool is_64_bit;

  int rank() const { return dims + element.rank; }
  Index itemsize() const { return is_64_bit ? 8 : 4; }
};

// Whether there is memory behind every element. data_ptr() does not tell: it adds the offset of a
// view to the storage's address also where that is null, as it is in torch's zero tensors.
bool is_backed(const Tensor& t) {
  const Index offset = ask(torch.storage_offset, t.object);
  Owned storage = offset < 0 ? nullptr : torch.untyped_storage(t.object);
  const Index held =
      storage && is_a(storage.get(), storage_type) ? ask(torch.nbytes, storage.get()) : -1;
  if (held < 0) return false;
  Index last = offset;
  for (int d = 0; d < t.rank(); d++)
    last += (t.shape[d] - 1) * t.stride[d];
  const Index needed = (last + 1) * t.itemsize();
  if (needed > held) {
    PyErr_Format(storage_error,
                 "a tensor of shape %R needs %lld bytes, but its storage holds %lld. "
                 "It was freed or resized: restore it before this call and its backward pass.",
                 t.sizes.get(), static_cast<long long>(needed), static_cast<long long>(held));
    return false;
  }
  const Index address = reinterpret_cast<std::uintptr_t>(t.data);
  return address != 0 && address != offset * t.itemsize();
}

enum Numbers { kFloats, kIndices };
constexpr int kAnySize = -1;  // for the rows or the columns of an element

// Accepts a plain, dense, non-empty CPU tensor that ends in the element's shape.
bool read(PyObject* object, Shape element, Tensor& t, Numbers numbers = kFloats) {
  if (!is_a(object, tensor_type) && !is_a(object, parameter_type)) return false;
  Owned dtype = torch.dtype(object);
  if (!dtype) return false;
  t.is_64_bit = dtype.get() == (numbers == kIndices ? int64 : float64);
  if (!t.is_64_bit && (numbers == kIndices || dtype.get() != float32)) return false;
  if (torch.is_cpu(object).get() != Py_True) return false;
  if (torch.is_neg(object).get() != Py_False) return false;
  Owned strides = torch.stride(object);
  if (!strides) return false;
  const Py_ssize_t rank = PyTuple_Size(strides.get());
  if (rank < element.rank || rank - element.rank > kMaxDims) return false;
  t.object = object;
  t.element = element;
  t.dims = rank - element.rank;
  t.sizes = rank ? torch.shape(object) : Owned(Py_NewRef(no_arguments));
  if (!t.sizes) return false;
  for (int d = 0; d < rank; d++) {
    t.shape[d] = PyLong_AsLongLong(PyTuple_GetItem(t.sizes.get(), d));
    t.stride[d] = PyLong_AsLongLong(PyTuple_GetItem(strides.get(), d));
    if (t.shape[d] <= 0 || t.stride[d] < 0) return false;
  }
  if (element.columns == kAnySize) t.element.columns = t.shape[rank - 1];
  if (element.rows == kAnySize) t.element.rows = t.shape[rank - 2];
  if (element.rank > 0 && t.shape[rank - 1] != t.element.columns) return false;
  if (element.rank > 1 && t.shape[rank - 2] != t.element.rows) return false;
  if (Index(t.element.rows) * t.element.columns > INT_MAX) return false;
  t.data = address(object);
  if (PyErr_Occurred() || !is_backed(t)) return false;
  return reinterpret_cast<std::uintptr_t>(t.data) % t.itemsize() == 0;
}

// Broadcasts a tensor to a job's dimensions.
Array broadcast(int dims, const Tensor& t) {
  Array a{t.data, t.is_64_bit, false, t.element.rows, t.element.columns, 0, 1, {}};
  if (t.element.rank > 0) a.step = t.stride[t.rank() - 1];
  if (t.element.rank > 1) a.row_step = t.stride[t.rank() - 2];
  for (int d = 0; d < t.dims; d++)
    a.stride[dims - t.dims + d] = t.shape[d] == 1 ? 0 : t.stride[d];
  return a;
}

// A new contiguous tensor with the dtype of `like`, which `out` then describes.
Owned allocate(Tensor& out, const Tensor& like, const Index* batch, int dims, Shape element) {
  out.is_64_bit = like.is_64_bit;
  out.dims = dims;
  out.element = element;
  const int rank = out.rank();
  std::copy_n(batch, dims, out.shape);
  if (element.rank > 0) out.shape[rank - 1] = element.columns;
  if (element.rank > 1) out.shape[rank - 2] = element.rows;
  Index numbers = 1;
  for (int d = rank - 1; d >= 0; d--) {
    out.stride[d] = numbers;
    numbers *= out.shape[d];
  }

  Owned fresh;
  if (rank == like.rank() && std::equal(out.shape, out.shape + rank, like.shape) &&
      std::equal(out.stride, out.stride + rank, like.stride)) {
    fresh = call(empty_like, like.object);  // a third faster than new_empty
  } else if (Owned sizes{PyTuple_New(rank)}) {
    for (int d = 0; d < rank; d++)
      PyTuple_SetItem(sizes.get(), d, PyLong_FromLongLong(out.shape[d]));
    fresh = call(torch.new_empty, like.object, sizes.get());
  }
  out.data = fresh && is_a(fresh.get(), tensor_type) ? address(fresh.get()) : nullptr;
  if (!out.data) return nullptr;
  advise_huge_pages(out.data, numbers * out.itemsize());
  return fresh;
}

bool import_torch() {
  auto find = [](PyObject* owner, const char* name) {
    return PyErr_Occurred() ? nullptr : PyObject_GetAttrString(owner, name);
  };
  Owned module(PyImport_ImportModule("torch"));
  tensor_type = find(module.get(), "Tensor");
  parameter_type = find(find(module.get(), "nn"), "Parameter");
  float32 = find(module.get(), "float32");
  float64 = find(module.get(), "float64");
  int64 = find(module.get(), "int64");
  empty_like = find(module.get(), "empty_like");
  get_num_threads = find(module.get(), "get_num_threads");
  storage_type = find(module.get(), "UntypedStorage");
  torch.new_empty = find(tensor_type, "new_empty");
  if (PyErr_Occurred()) return false;
  no_arguments = PyTuple_New(0);
  Owned tensor(PyObject_CallNoArgs(tensor_type));
  Owned storage(tensor ? PyObject_CallNoArgs(storage_type) : nullptr);
  torch.dtype.find("dtype");
  torch.is_cpu.find("is_cpu");
  torch.shape.find("shape");
  torch.is_neg.find(tensor.get(), "is_neg");
  torch.stride.find(tensor.get(), "stride");
  torch.data_ptr.find(tensor.get(), "data_ptr");
  torch.storage_offset.find(tensor.get(), "storage_offset");
  torch.untyped_storage.find(tensor.get(), "untyped_storage");
  torch.nbytes.find(storage.get(), "nbytes");
  if (PyErr_Occurred()) return false;
  storage_error = PyErr_NewException("torchrga.kernel.StorageError", PyExc_RuntimeError, nullptr);
  return !PyErr_Occurred();
}

}  // namespace
