// Checks the arguments of one call against its programs' signatures, and makes a job of them.
#pragma once
#include <iterator>
#include <vector>

#include "tensors.h"

namespace {

struct Call {
  Job job;
  Tensor in[kMaxInputs];
  int inputs = 0;
  unsigned learns = 0;  // a bit for each input that has a gradient
  std::vector<Link> links;
  enum { kNone, kSum, kMean } reduction = kNone;

  // `code` is one program, or two of which the first feeds the second. A tree's is the product's
  // program and a tuple of (joint, parent) pairs. A loss's may end in "sum" or "mean".
  bool parse(PyObject* code, PyObject* tensors) {
    const Py_ssize_t parts = PyTuple_Size(code);
    if (parts < 1 || parts > 2) return false;
    PyObject* second = parts == 2 ? PyTuple_GetItem(code, 1) : nullptr;
    const bool is_tree = second && PyTuple_Check(second);
    if (second && PyUnicode_Check(second))
      reduction = PyUnicode_CompareWithASCIIString(second, "mean") == 0 ? kMean : kSum;
    const bool joined = second && !is_tree && !reduction;
    job.kind = is_tree ? Job::kTree : Job::kEach;
    job.first = joined ? program(PyTuple_GetItem(code, 0)) : -1;
    job.last = program(joined ? second : PyTuple_GetItem(code, 0));
    if (job.last < 0 || (joined && !feeds())) return false;
    if (reduction && last().outputs.width != 1) return false;

    if (joined && !read_inputs(tensors, job.first, 0, kSignatures[job.first].inputs.count))
      return false;
    const int count = is_tree ? 1 : last().inputs.count;
    if (!read_inputs(tensors, job.last, joined, count)) return false;
    return inputs == PyTuple_Size(tensors) && line_up() && (!is_tree || read_links(second));
  }

  const Signature& last() const { return kSignatures[job.last]; }
  int output_dims() const { return reduction ? 0 : job.dims; }

 private:
  static int program(PyObject* number) {
    const long index = PyLong_AsLong(number);
    return index >= 0 && index < long(std::size(kSignatures)) ? index : -1;
  }

  bool feeds() const {
    if (job.first < 0) return false;
    const Shapes& given = kSignatures[job.first].outputs;
    return given.count == 1 &&
           given.width == last().inputs.at[0].rows * last().inputs.at[0].columns;
  }

  bool read_inputs(PyObject* tensors, int program, int from, int count) {
    const Signature& signature = kSignatures[program];
    for (int i = from; i < count; i++, inputs++) {
      PyObject* tensor = inputs < kMaxInputs ? PyTuple_GetItem(tensors, inputs) : nullptr;
      if (!tensor || !read(tensor, signature.inputs.at[i], in[inputs])) return false;
      if (in[inputs].wide != in[0].wide) return false;
      learns |= (signature.learns >> i & 1) << inputs;
    }
    return true;
  }

  // Broadcasts the batch shapes.
  bool line_up() {
    job.wide = in[0].wide;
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
      job.slot[i] = broadcast(job.dims, in[i]);
    }
    return true;
  }

  bool read_links(PyObject* pairs) try {
    const bool is_product = last().inputs.width == 2 * kMotor && last().outputs.width == kMotor &&
                            last().learns == 3 && in[0].element.columns == kMotor;
    if (!is_product || job.dims == 0) return false;
    const Index joints = job.shape[job.dims - 1];
    for (Py_ssize_t i = 0; i < PyTuple_Size(pairs); i++) {
      long long joint, parent;
      if (!PyArg_ParseTuple(PyTuple_GetItem(pairs, i), "LL", &joint, &parent)) return false;
      if (joint < 0 || joint >= joints || parent < 0 || parent >= joints) return false;
      links.push_back({joint, parent});
    }
    return true;
  } catch (const std::bad_alloc&) {
    return false;
  }
};

}  // namespace
