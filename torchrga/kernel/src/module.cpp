// The Python module. A call returns None for anything that it cannot prove safe to read.
#include "tensors.h"  // first, as Python.h must be

#include <pthread.h>

#include <cstring>
#include <new>

#include "registration.h"
#include "schedule.h"
#include "threads.h"
#include "tree.h"

namespace {

// The last dimension of each input. 0 is a scalar, with no such dimension, and -1 is no input.
constexpr int kInputs[kSources][kElement] = {
    {8, -1, -1, -1}, {6, 0, -1, -1}, {6, 0, 3, 0}, {4, 3, -1, -1}, {4, 3, 3, 0}};
constexpr int kElements[kActions] = {3, 4, 6, 4, 8, -1, -1};
constexpr int kOutputs[kActions] = {3, 4, 6, 4, 8, 8, 16};

// Intel's processors take longer to wake their AVX-512 units than a brief call lasts.
constexpr Index kBriefCall = 1024;  // elements
Loops *loops = loops_baseline, *brief_loops = loops_baseline;
bool forked = false;  // OpenMP's threads do not survive a fork

// Runs `work(threads)`, and returns the `result` that it has filled.
template <class F> PyObject* fill(Owned result, bool large, F work) {
  int threads = 1;
  if (large && !forked) {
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

struct Call {
  Job job;
  Input in[kOutput + 1];
  Index motors[kMaxDims];
  std::vector<Link> links;

  // The arguments are (source, action, tensors). A tree's action is its (joint, parent) pairs.
  bool parse(PyObject* const* arguments) {
    const bool tree = PyTuple_Check(arguments[1]);
    const long source = PyLong_AsLong(arguments[0]);
    const long action = tree ? long{kMotor} : PyLong_AsLong(arguments[1]);
    if (source < 0 || source >= kSources || action < 0 || action >= kActions) return false;
    job.source = Source(source), job.action = Action(action), job.stage = Job::kDirect;
    job.dims = 0;
    for (int slot = 0, next = 0; slot <= kElement; slot++) {
      const int last = slot == kElement ? kElements[action] : kInputs[source][slot];
      if (last < 0) continue;
      PyObject* tensor = PyTuple_GetItem(arguments[2], next++);
      if (!tensor || !read(tensor, last, in[slot]) || in[slot].wide != in[0].wide) return false;
      job.dims = std::max(job.dims, in[slot].dims);
    }
    job.wide = in[0].wide;
    std::fill_n(job.shape, job.dims, 1);
    for (int slot = 0; slot <= kElement; slot++) {
      if (slot == kElement) std::copy_n(job.shape, job.dims, motors);
      if (!in[slot].tensor) continue;
      for (int d = 0; d < in[slot].dims; d++) {
        Index &size = job.shape[job.dims - in[slot].dims + d], own = in[slot].shape[d];
        if (size == 1) size = own;
        if (own != 1 && own != size) return false;
      }
      job.slot[slot] = broadcast(job, in[slot]);
    }
    return !tree || (source == kGiven && job.dims > 0 && parse_links(arguments[1]));
  }

  bool parse_links(PyObject* pairs) try {
    const Index joints = job.shape[job.dims - 1];
    for (Py_ssize_t i = 0; i < PyTuple_Size(pairs); i++) {
      long long j, p;
      if (!PyArg_ParseTuple(PyTuple_GetItem(pairs, i), "LL", &j, &p)) return false;
      if (j < 0 || j >= joints || p < 0 || p >= joints) return false;
      links.push_back({j, p});
    }
    return true;
  } catch (const std::bad_alloc&) {
    return false;
  }

  PyObject* run(Owned result) {
    return fill(std::move(result), count(job) >= 2 * grain(job), [&](int threads) {
      Loops* chosen = count(job) < kBriefCall ? brief_loops : loops;
      if (links.empty()) run_call(job, motors, chosen, threads);
      else job.wide ? run_tree<double>(job, links) : run_tree<float>(job, links);
    });
  }
};

// A tensor without storage raises when it is asked for its strides or its address.
PyObject* decline() {
  if (PyErr_Occurred() && !PyErr_ExceptionMatches(PyExc_Exception)) return nullptr;
  if (PyErr_Occurred() == storage_error) return nullptr;
  PyErr_Clear();
  Py_INCREF(Py_None);
  return Py_None;
}

// forward(source, action, tensors) -> tensor
PyObject* forward(PyObject*, PyObject* const* arguments, Py_ssize_t given) {
  Call c;
  if (given != 3 || !c.parse(arguments)) return decline();
  const int dims = c.job.dims, width = kOutputs[c.job.action];
  const Input& x = c.in[kElement];
  const bool as_x = x.tensor && x.dims == dims && std::equal(x.shape, x.shape + dims, c.job.shape);
  Input& out = c.in[as_x ? kElement : kOutput];
  Owned result = as_x ? allocate(out) : allocate(out, c.in[0], c.job.shape, dims, width);
  if (!result) return decline();
  c.job.slot[kOutput] = broadcast(c.job, out);
  c.job.backward = false;
  return c.run(std::move(result));
}

// backward(source, action, tensors, upstream, needed) -> a gradient or None for each of `needed`,
// whose first entry stands for no tensor.
PyObject* backward(PyObject*, PyObject* const* arguments, Py_ssize_t given) {
  Call c;
  Input& upstream = c.in[kOutput];
  if (given != 5 || !c.parse(arguments) || !read(arguments[3], kOutputs[c.job.action], upstream) ||
      upstream.dims != c.job.dims ||
      !std::equal(c.job.shape, c.job.shape + c.job.dims, upstream.shape))
    return decline();
  c.job.slot[kOutput] = broadcast(c.job, upstream);
  const Py_ssize_t size = PyTuple_Size(arguments[4]);
  Owned result(size < 0 ? nullptr : PyTuple_New(size));
  if (!result) return nullptr;
  for (Py_ssize_t i = 0; i < size; i++) Py_INCREF(Py_None), PyTuple_SetItem(result.get(), i, Py_None);
  for (int slot = 0, next = 1; slot <= kElement; slot++) {
    if (!c.in[slot].tensor || next++ >= size || PyTuple_GetItem(arguments[4], next - 1) != Py_True)
      continue;
    if (slot == 2 || slot == 3) return decline();  // center and scale are buffers as a rule
    Owned gradient = allocate(c.in[slot]);
    if (!gradient) return decline();
    c.job.slot[kGradient + slot] = broadcast(c.job, c.in[slot]);
    PyTuple_SetItem(result.get(), next - 1, gradient.release());
  }
  c.job.backward = true;
  return c.run(std::move(result));
}

// statistic(which, tensors) -> tensor. Inputs are (B, N, width) or (B, 1, width), and the last,
// like the result, holds doubles.
PyObject* statistic(PyObject*, PyObject* const* arguments, Py_ssize_t given) {
  const long which = given == 2 ? PyLong_AsLong(arguments[0]) : -1;
  if (which < 0 || which >= long(std::size(kStatistics))) return decline();
  const Statistic& s = kStatistics[which];
  Input in[3], out;
  Job job;
  job.dims = 2;
  for (int i = 0; i < s.inputs; i++) {
    PyObject* tensor = PyTuple_GetItem(arguments[1], i);
    if (!tensor || !read(tensor, s.widths[i], in[i]) || in[i].dims != 2 ||
        in[i].wide != (i == s.inputs - 1 || in[0].wide) || in[i].shape[0] != in[0].shape[0] ||
        in[i].shape[1] != (s.widths[i] > 3 ? 1 : in[0].shape[1]))
      return decline();
    job.slot[i] = broadcast(job, in[i]);
  }
  const Index items = in[0].shape[0], size = in[0].shape[1], shape[] = {items, s.width ? 1 : size};
  Owned result = allocate(out, in[s.inputs - 1], shape, 2, std::max(s.width, 1));
  if (!result) return decline();
  const bool large = items * size * s.widths[0] > 8192;
  return fill(std::move(result), large, [&](int threads) {
    parallel_for(items, threads, [&](Index b) {
      s.run[in[0].wide](job.slot, b, size, static_cast<double*>(out.data) + b * out.stride[0]);
    });
  });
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
  Loops* found = std::strcmp(isa, "baseline") == 0 ? loops_baseline : nullptr;
#ifdef WITH_X86_LOOPS
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (avx2 && std::strcmp(isa, "avx2") == 0) found = loops_avx2;
  if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl") && std::strcmp(isa, "avx512") == 0)
    found = loops_avx512;
#endif
  if (found) loops = brief_loops = found;
  return found != nullptr;
}

// use(name) -> bool. For tests: "best" is chosen at import.
PyObject* use(PyObject*, PyObject* isa) {
  const char* text = PyUnicode_AsUTF8AndSize(isa, nullptr);
  return text ? PyBool_FromLong(choose(text)) : nullptr;
}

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
    {"statistic", PyCFunction(reinterpret_cast<void*>(statistic)), METH_FASTCALL, ""},
    {"use", use, METH_O, ""},
    {"share_threads", share_threads, METH_O, ""},
    {}};
PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_fused", nullptr, -1, methods, {}, {}, {}, {}};

}  // namespace

PyMODINIT_FUNC PyInit__fused() {
  if (!import_torch()) return nullptr;
  choose("best");
  pthread_atfork(nullptr, nullptr, [] { forked = true; });
  PyObject* module = PyModule_Create(&definition);
#ifdef Py_GIL_DISABLED
  if (module) PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);  // calls share no state
#endif
  return module;
}
