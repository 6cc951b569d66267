// Checks the arguments of one call against its programs' signatures, and makes a job of them.
#pragma once
#include <iterator>
#include <vector>

#include "tensors.h"

namespace {

// The names of the fields of kernel/operation.py's Operation that a call reads.
struct {
  PyObject *program, *first, *traversal;
} fields;
PyObject* programs;    // a dict from a program's name to its index in kSignatures
PyObject* traversals;  // a dict from a traversal's name to its Traversal

enum Traversal {
  kElementwise,
  kSum,
  kMean,
  kTree,
  kGather,
  kAverage,
  kPointMean,
  kPointSearch,
  kStatistic
};
constexpr std::pair<const char*, Traversal> kTraversals[] = {{"elementwise", kElementwise},
                                                             {"sum", kSum},
                                                             {"mean", kMean},
                                                             {"tree", kTree},
                                                             {"gather", kGather},
                                                             {"average", kAverage},
                                                             {"point_mean", kPointMean},
                                                             {"point_search", kPointSearch},
                                                             {"statistic", kStatistic}};

bool index_names() {
  auto add = [](PyObject* names, const char* name, long number) {
    Owned value(PyLong_FromLong(number));
    if (names && value) PyDict_SetItemString(names, name, value.get());
  };
  fields.program = PyUnicode_InternFromString("program");
  fields.first = PyUnicode_InternFromString("first");
  fields.traversal = PyUnicode_InternFromString("traversal");
  programs = PyDict_New();
  traversals = PyDict_New();
  for (const Signature& signature : kSignatures)
    add(programs, signature.name, &signature - kSignatures);
  for (const auto& [name, traversal] : kTraversals)
    add(traversals, name, traversal);
  return !PyErr_Occurred();
}

// The number that `names` holds for a field of the operation, or -1.
int look_up(PyObject* names, PyObject* operation, PyObject* field) {
  Owned name(PyObject_GetAttr(operation, field));
  PyObject* number = name ? PyDict_GetItem(names, name.get()) : nullptr;
  return number ? PyLong_AsLong(number) : -1;
}

struct Call {
  Job job;
  Tensor in[kMaxInputs];
  int inputs = 0;
  unsigned differentiable = 0;  // a bit for each input that has a gradient
  int traversal = -1;
  std::vector<Link> links;
  std::atomic<bool> out_of_range{false};

  bool parse(PyObject* operation, PyObject* tensors) {
    traversal = look_up(traversals, operation, fields.traversal);
    if (traversal < 0 || traversal == kStatistic) return false;
    job.last = look_up(programs, operation, fields.program);
    if (job.last < 0) return false;
    job.first = look_up(programs, operation, fields.first);
    if (reduces() && last().outputs.width != 1) return false;
    job.kind = traversal == kTree ? Job::kTree : Job::kEach;
    if (traversal == kTree)
      return PyTuple_Size(tensors) == 2 && read_inputs(tensors, job.last, 0, 1) && line_up() &&
             read_parents(PyTuple_GetItem(tensors, 1));

    if (traversal == kPointMean || traversal == kPointSearch)
      return read_model(tensors) && line_up();

    int fed = 0;
    if (traversal == kGather || traversal == kAverage) {
      if (job.first >= 0 || last().is_tangent || !read_terms(tensors)) return false;
      job.kind = Job::kGather;
      job.out_of_range = &out_of_range;
      job.totals = traversal == kAverage;
      if (job.totals && (last().inputs.count < 2 || last().inputs.at[1].rank != 0)) return false;
      fed = 1 + job.totals;
    } else if (job.first >= 0) {
      const Signature& first = kSignatures[job.first];
      if (!feeds(first) || !read_inputs(tensors, job.first, 0, first.inputs.count)) return false;
      fed = first.outputs.count;
    }
    return read_inputs(tensors, job.last, fed, last().inputs.count) &&
           inputs == PyTuple_Size(tensors) && line_up();
  }

  const Signature& last() const { return kSignatures[job.last]; }
  bool reduces() const { return traversal == kSum || traversal == kMean; }
  int output_dims() const { return reduces() ? 0 : job.dims; }
  int first_result() const { return last().is_tangent; }  // the outputs before it are not returned

 private:
  Owned table_copy;  // holds the copy of a table whose rows are not contiguous

  bool feeds(const Signature& first) const {
    if (first.outputs.count > last().inputs.count) return false;
    int width = 0;
    for (int i = 0; i < first.outputs.count; i++)
      width += last().inputs.at[i].rows * last().inputs.at[i].columns;
    return width == first.outputs.width;
  }

  bool read_inputs(PyObject* tensors, int program, int from, int count) {
    const Signature& signature = kSignatures[program];
    for (int i = from; i < count; i++, inputs++) {
      PyObject* tensor = inputs < kMaxInputs ? PyTuple_GetItem(tensors, inputs) : nullptr;
      if (!tensor) return false;
      if (tensor == Py_None && signature.is_tangent && i % 2 == 1) continue;
      if (!read(tensor, signature.inputs.at[i], in[inputs])) return false;
      if (in[inputs].is_64_bit != in[0].is_64_bit) return false;
      differentiable |= (signature.differentiable >> i & 1) << inputs;
    }
    return true;
  }

  // Reads the table (J, width), the indices (K) and the weights (K) of a gather.
  bool read_terms(PyObject* tensors) {
    const int width = last().inputs.at[0].columns;
    if (last().inputs.at[0].rank != 1 || (width != kMotor && width != kAffine)) return false;
    if (PyTuple_Size(tensors) < kGatherInputs) return false;
    auto read_input = [&](int i, Shape element, Numbers numbers) {
      return read(PyTuple_GetItem(tensors, i), element, in[i], numbers);
    };
    if (!read_input(kTable, {2, kAnySize, width}, kFloats)) return false;
    if (Tensor& table = in[kTable]; table.stride[table.rank() - 1] != 1) {
      table_copy.reset(PyObject_CallMethod(table.object, "contiguous", nullptr));
      if (!table_copy || !read(table_copy.get(), table.element, table)) return false;
    }
    if (!read_input(kIndex, {1, 1, kAnySize}, kIndices)) return false;
    if (!read_input(kWeights, in[kIndex].element, kFloats)) return false;
    inputs = kGatherInputs;
    if (last().differentiable & 1) differentiable = 1 << kTable | 1 << kWeights;
    return in[kWeights].is_64_bit == in[kTable].is_64_bit;
  }

  // Reads the first program's inputs, and then the model (N, 3).
  bool read_model(PyObject* tensors) {
    if (job.first < 0 || last().outputs.width != 1) return false;
    const Signature& first = kSignatures[job.first];
    const int shared = first.outputs.width;
    if (shared > kMostShared || last().inputs.width != shared + 3) return false;
    if (PyTuple_Size(tensors) != first.inputs.count + 1) return false;
    if (!read_inputs(tensors, job.first, 0, first.inputs.count)) return false;
    job.kind = traversal == kPointMean ? Job::kPointMean : Job::kPointSearch;
    job.model = inputs++;
    if (!(last().differentiable & 1)) differentiable = 0;
    return read(PyTuple_GetItem(tensors, job.model), {2, kAnySize, 3}, in[job.model]) &&
           in[job.model].is_64_bit == in[0].is_64_bit;
  }

  // Broadcasts the batch shapes.
  bool line_up() {
    job.is_64_bit = in[0].is_64_bit;
    job.dims = 0;
    for (int i = 0; i < inputs; i++)
      job.dims = std::max(job.dims, in[i].dims);
    std::fill_n(job.shape, job.dims, 1);
    for (int i = 0; i < inputs; i++) {
      for (int d = 0; d < in[i].dims; d++) {
        Index& size = job.shape[job.dims - in[i].dims + d];
        if (size == 1) size = in[i].shape[d];
        if (in[i].shape[d] != 1 && in[i].shape[d] != size) return false;
      }
      if (in[i].object) job.slot[i] = broadcast(job.dims, in[i]);
    }
    return true;
  }

  // Lists each joint with its parent, parents before their children. Fails unless they form a tree.
  bool read_parents(PyObject* tensor) try {
    const bool is_product = last().inputs.width == 2 * kMotor && last().outputs.width == kMotor &&
                            last().differentiable == 3 && in[0].element.columns == kMotor;
    Tensor parents;
    if (!is_product || job.dims == 0 || !read(tensor, {0, 1, 1}, parents, kIndices)) return false;
    const Index joints = job.shape[job.dims - 1];
    if (parents.dims != 1 || parents.shape[0] != joints) return false;

    enum State : char { kUnseen, kOnPath, kListed };
    std::vector<State> state(joints, kUnseen);
    links.reserve(joints);
    for (Index start = 0; start < joints; start++) {
      // Walks up to the base or to a listed joint, and lists that path from its top.
      const std::size_t listed = links.size();
      Index joint = start;
      while (state[joint] == kUnseen) {
        const Index parent = static_cast<const Index*>(parents.data)[joint * parents.stride[0]];
        if (parent < -1 || parent >= joints) return false;
        state[joint] = parent < 0 ? kListed : kOnPath;
        links.push_back({joint, parent});
        if (parent < 0) break;
        joint = parent;
      }
      if (state[joint] == kOnPath) return false;
      std::reverse(links.begin() + listed, links.end());
      for (std::size_t k = listed; k < links.size(); k++)
        state[links[k].joint] = kListed;
    }
    return true;
  } catch (const std::bad_alloc&) {
    return false;
  }
};

}  // namespace
