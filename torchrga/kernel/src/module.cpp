// The Python module. A call returns None for anything that it cannot prove safe to read.
#include "tensors.h"  // first, as Python.h must be

#include <cstring>
#include <new>

#include "call.h"
#include "copies.h"
#include "machine.h"
#include "schedule.h"
#include "threads.h"

namespace {

// Intel's processors take longer to power up their AVX-512 units than a call of this size lasts.
constexpr Index kBriefCall = 1024;  // elements
Loops* loops = loops_baseline;
Loops* brief_loops = loops_baseline;
const char* instruction_set = "baseline";

// Runs `work(threads)`, and returns the `result` that it has filled.
template <class F> PyObject* fill(Owned result, bool large, F work) {
  int threads = 1;
  if (large && openmp.parallel) {
    Owned answer(PyObject_CallNoArgs(get_num_threads));
    if (!answer) return nullptr;
    threads = std::max(1L, PyLong_AsLong(answer.get()));
  }
  bool enough_memory = true;
  PyThreadState* state = large ? PyEval_SaveThread() : nullptr;
  try {
    work(threads);
  } catch (const std::bad_alloc&) {
    enough_memory = false;
  }
  if (state) PyEval_RestoreThread(state);
  return enough_memory ? result.release() : PyErr_NoMemory();
}

PyObject* run(const Call& call, Owned result) {
  const Job& job = call.job;
  Owned filled(fill(std::move(result), work(job) >= 2 * kGrain, [&](int threads) {
    Loops* chosen = work(job) < kBriefCall ? brief_loops : loops;
    if (job.kind == Job::kTree) return run_tree(job, call.links, chosen);
    if (call.last().matrix < 0 || job.kind == Job::kGather) return run_job(job, chosen, threads);
    // An action's motor comes from all the inputs before the element and its tangent.
    const int element = call.inputs - 1 - call.last().is_tangent;
    Index motors[kMaxDims];
    std::fill_n(motors, job.dims, 1);
    for (int i = 0; i < element; i++)
      for (int d = 0; d < call.in[i].dims; d++)
        if (call.in[i].shape[d] > 1) motors[job.dims - call.in[i].dims + d] = call.in[i].shape[d];
    if (is_shared(job, motors)) return run_shared(job, motors, element, chosen, threads);
    run_job(job, chosen, threads);
  }));
  if (!filled || !call.out_of_range) return filled.release();
  return PyErr_Format(PyExc_IndexError, "index holds a number outside the range from 0 to %d.",
                      job.slot[kTable].rows - 1);
}

// A tensor without storage raises when it is asked for its strides or its address.
PyObject* decline() {
  if (PyErr_Occurred() && !PyErr_ExceptionMatches(PyExc_Exception)) return nullptr;
  if (PyErr_Occurred() == storage_error) return nullptr;
  PyErr_Clear();
  Py_INCREF(Py_None);
  return Py_None;
}

constexpr int kMostStatisticInputs = 4;

struct Statistic {
  const char* name;  // of its formula
  int step;
  int inputs, widths[kMostStatisticInputs];
  int width;  // of the result for an item, or 0 for a number for each element
};
constexpr Statistic kStatistics[] = {{"moments", kMoments, 3, {3, 3, 1}, 16},
                                     {"point_sums", kPointSums, 4, {3, 3, 1, 15}, 7},
                                     {"eigensystem", kEigensystem, 1, {16}, 20},
                                     {"copies", kCopies, 3, {3, 3, 1}, 0}};

// The inputs are (B, N, width) or (B, 1, width). The result, and all but points, hold doubles.
PyObject* statistic(PyObject* operation, PyObject* tensors) {
  Owned name(PyObject_GetAttr(operation, fields.program));
  if (!name || !PyUnicode_Check(name.get())) return decline();
  const Statistic* found = std::find_if(
      std::begin(kStatistics), std::end(kStatistics),
      [&](auto& s) { return PyUnicode_CompareWithASCIIString(name.get(), s.name) == 0; });
  if (found == std::end(kStatistics)) return decline();
  const Statistic& s = *found;
  Tensor in[kMostStatisticInputs] = {}, out;
  Job job{};
  for (int i = 0; i < s.inputs; i++) {
    PyObject* tensor = PyTuple_GetItem(tensors, i);
    if (!tensor || !read(tensor, {1, 1, s.widths[i]}, in[i]) || in[i].dims != 2 ||
        in[i].is_64_bit != (s.widths[i] != 3 || in[0].is_64_bit) ||
        in[i].shape[0] != in[0].shape[0] ||
        in[i].shape[1] != (s.widths[i] > 3 ? 1 : in[0].shape[1]))
      return decline();
    job.slot[i] = broadcast(2, in[i]);
  }
  const Index items = in[0].shape[0];
  const Index size = in[0].shape[1];
  const Index shape[] = {items, s.width ? 1 : size};
  Owned result = allocate(out, in[s.inputs - 1], shape, 2, {1, 1, std::max(s.width, 1)});
  if (!result) return decline();
  job.slot[kOutput] = broadcast(2, out);
  job.kind = Job::kRegistration;
  job.last = s.step;
  job.is_64_bit = in[0].is_64_bit;
  job.dims = 2;
  job.shape[1] = size;
  constexpr Index kWorthThreads = 8192;  // numbers. Fewer take less time than waking a thread.
  const bool large = items * size * s.widths[0] > kWorthThreads;
  Loops* chosen = s.step == kCopies ? run_copies : large ? loops : brief_loops;
  return fill(std::move(result), large, [&](int threads) {
    const Index slices = std::min<Index>(threads, items);
    parallel_for(slices, threads, [&](Index i) {
      const Index first = items * i / slices;
      Job slice = job;
      slice.shape[0] = items * (i + 1) / slices - first;
      for (Array& a : slice.slot)
        if (a.data) a.data = static_cast<char*>(a.data) + first * a.stride[0] * itemsize(a);
      chosen(slice);
    });
  });
}

// forward(operation, inputs) -> a tensor, or a tuple if the operation has several results
PyObject* forward(PyObject*, PyObject* const* arguments, Py_ssize_t given) {
  Call call;
  if (given != 2) return decline();
  if (!call.parse(arguments[0], arguments[1]))
    return call.traversal == kStatistic ? statistic(arguments[0], arguments[1]) : decline();
  Job& job = call.job;
  job.backward = false;
  if (call.traversal == kMean) job.divisor = count(job);
  const Shapes& outputs = call.last().outputs;
  const int results = outputs.count - call.first_result();
  const Tensor& like = call.in[call.inputs - 1 - call.last().is_tangent];
  Owned result(results > 1 ? PyTuple_New(results) : nullptr);
  if (results > 1 && !result) return nullptr;
  for (int i = call.first_result(); i < outputs.count; i++) {
    Tensor out;
    Owned tensor = allocate(out, like, job.shape, call.output_dims(), outputs.at[i]);
    if (!tensor) return decline();
    job.slot[kOutput + i] = broadcast(job.dims, out);
    job.slot[kOutput + i].summed = call.reduces();
    if (results > 1)
      PyTuple_SetItem(result.get(), i - call.first_result(), tensor.release());
    else
      result = std::move(tensor);
  }
  return run(call, std::move(result));
}

// backward(operation, inputs, upstream gradients, needed) -> a gradient or None for each input
PyObject* backward(PyObject*, PyObject* const* arguments, Py_ssize_t given) {
  Call call;
  if (given != 4 || !call.parse(arguments[0], arguments[1])) return decline();
  Job& job = call.job;
  job.backward = true;
  for (int i = call.first_result(); i < call.last().outputs.count; i++) {
    Tensor upstream;
    PyObject* tensor = PyTuple_GetItem(arguments[2], i - call.first_result());
    if (!tensor || !read(tensor, call.last().outputs.at[i], upstream)) return decline();
    if (upstream.dims != call.output_dims() ||
        !std::equal(upstream.shape, upstream.shape + upstream.dims, job.shape))
      return decline();
    job.slot[kOutput + i] = broadcast(job.dims, upstream);
  }

  double share;  // each element's share of a mean's gradient
  if (Array& upstream = job.slot[kOutput]; call.traversal == kMean) {
    share = upstream.is_64_bit ? *static_cast<double*>(upstream.data)
                               : *static_cast<float*>(upstream.data);
    share /= count(job);
    upstream.data = &share;
    upstream.is_64_bit = true;
  }

  const Py_ssize_t inputs = PyTuple_Size(arguments[1]);
  if (PyTuple_Size(arguments[3]) != inputs) return decline();
  Owned result(PyTuple_New(inputs));
  if (!result) return nullptr;
  bool any = false;
  for (int i = 0; i < inputs; i++) {
    if (PyTuple_GetItem(arguments[3], i) != Py_True) {
      PyTuple_SetItem(result.get(), i, Py_NewRef(Py_None));
      continue;
    }
    if (!(call.differentiable >> i & 1)) return decline();
    const Tensor& in = call.in[i];
    Tensor out;
    Owned gradient = allocate(out, in, in.shape, in.dims, in.element);
    if (!gradient) return decline();
    job.slot[kGradient + i] = broadcast(job.dims, out);
    PyTuple_SetItem(result.get(), i, gradient.release());
    any = true;
  }
  return any ? run(call, std::move(result)) : decline();
}

// Switches to an instruction set, if this processor has it.
bool choose(const char* isa) {
  if (std::strcmp(isa, "best") == 0) {
    choose("avx2");
    Loops* narrow = loops;
    choose("avx512");
    brief_loops = narrow;
    return true;
  }
  auto choose_if = [&](const char* name, Loops* found) {
    if (std::strcmp(isa, name) != 0) return false;
    loops = brief_loops = found;
    instruction_set = name;
    return true;
  };
#ifdef WITH_X86_LOOPS
  if (widest_vector() >= 32 && choose_if("avx2", loops_avx2)) return true;
  if (widest_vector() >= 64 && choose_if("avx512", loops_avx512)) return true;
#endif
  return choose_if("baseline", loops_baseline);
}

// use(name) -> bool. For tests: "best" is chosen at import.
PyObject* use(PyObject*, PyObject* isa) {
  const char* text = PyUnicode_AsUTF8AndSize(isa, nullptr);
  return text ? PyBool_FromLong(choose(text)) : nullptr;
}

// instructions() -> the name of the instruction set that large calls use
PyObject* instructions(PyObject*, PyObject*) { return PyUnicode_FromString(instruction_set); }

// share_threads(path of a library of torch) -> whether torch's threads were found
PyObject* share_threads(PyObject*, PyObject* path) {
  const char* bytes = PyBytes_AsString(path);
  if (!bytes) return nullptr;
  find_openmp(bytes);
  return PyBool_FromLong(openmp.parallel != nullptr);
}

PyMethodDef methods[] = {
    {"forward", PyCFunction(reinterpret_cast<void*>(forward)), METH_FASTCALL, ""},
    {"backward", PyCFunction(reinterpret_cast<void*>(backward)), METH_FASTCALL, ""},
    {"use", use, METH_O, ""},
    {"instructions", instructions, METH_NOARGS, ""},
    {"share_threads", share_threads, METH_O, ""},
    {}};
PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_fused", nullptr, -1, methods, {}, {}, {}, {}};

}  // namespace

PyMODINIT_FUNC PyInit__fused() {
  if (!import_torch() || !index_names()) return nullptr;
  choose("best");
  PyObject* module = PyModule_Create(&definition);
  Owned checksum(module ? PyLong_FromLongLong(kChecksum) : nullptr);
  if (!checksum || PyModule_AddObjectRef(module, "checksum", checksum.get()) < 0) return nullptr;
#ifdef Py_GIL_DISABLED
  PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);  // calls share no state
#endif
  return module;
}
