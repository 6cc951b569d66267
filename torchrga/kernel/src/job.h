// What the Python binding passes to the loops: programs, and strided arrays of one batch shape.
#pragma once
#include <atomic>
#include <cstdint>

using Index = std::int64_t;

constexpr int kMotor = 8;                 // numbers
constexpr int kAffine = 12;               // numbers of a 3 by 4 matrix
constexpr int kMostShared = 2 * kAffine;  // numbers that the points of a model have in common
constexpr int kMaxDims = 12;
constexpr int kMaxInputs = 10;
constexpr int kMaxOutputs = 2;

// The slots of a job: its inputs, and then its outputs. A backward job reads the upstream
// gradients from the outputs' slots, and writes that of input i to kGradient + i.
constexpr int kOutput = kMaxInputs;
constexpr int kGradient = kOutput + kMaxOutputs;
constexpr int kSlots = kGradient + kMaxInputs;

// The first inputs of a gathering job. They take the place of its program's first input.
enum { kTable, kIndex, kWeights, kGatherInputs };

// The functions of formulas/registration.py that registration.h and copies.h implement by hand.
enum { kMoments, kPointSums, kEigensystem, kCopies };

// The shape of one element, which is a number, a vector or a matrix.
struct Shape {
  int rank;
  int rows;
  int columns;
};

struct Shapes {
  int count;
  int width;  // the total number of components
  Shape at[kMaxInputs];
};

struct Signature {
  const char* name;
  Shapes inputs;
  Shapes outputs;
  unsigned differentiable;  // a bit for each input that has a gradient
  int matrix;               // for a motor's action, the program that makes its matrix; else -1
  int shortcut;             // an equivalent program for inputs that are nearly unit; else -1
  // A tangent program takes x₁, dx₁, x₂, dx₂, … and gives y, dy. Any dx may be missing, which
  // stands for zero. Its y can feed another program, but is not returned.
  bool is_tangent;
};

#include "signatures.h"  // generated: kSignatures, one for each program

// Strides and steps count numbers, not bytes.
struct Array {
  void* data = nullptr;  // null in a slot that is not used, which is read as zeros
  bool is_64_bit;        // double, not float
  bool summed;           // several elements accumulate into one number, which is a double
  int rows;
  int columns;
  Index row_step;
  Index step;  // between columns
  Index stride[kMaxDims];
};

struct Link {
  Index joint;
  Index parent;  // -1 for the base
};

// The joints are one more dimension of the arrays, which the job's shape leaves out.
struct Tree {
  const Link* links;  // one for each joint, parents before their children
  Index joints;
  Index input_stride;
  Index output_stride;
  void* scratch;  // for each joint, 2 * kMotor rows of `lanes` numbers
  Index lanes;    // the most elements that a block of this job holds
};

constexpr int kRowBytes = 512;  // of one component in a block: most blocks then fit the L1 cache

// What a job computes, and over which batch shape.
struct Task {
  // kEach runs the programs on every element. kMultiply applies an action's matrices, which are in
  // slot 0, to the elements in slot 1, and adds slot 2 if it is used. kTree composes along a tree.
  // kGather is kEach, with a weighted sum of a table's rows for the program's first input.
  // kPointMean and kPointSearch run `last` on each point of the model in the slot `model`.
  // kRegistration has no program: its `last` is one of the steps kMoments to kCopies.
  enum { kEach, kMultiply, kTree, kGather, kPointMean, kPointSearch, kRegistration } kind;
  int model = -1;
  int first;  // a program whose outputs are the first inputs of `last`, or -1
  int last;
  bool backward;
  bool is_64_bit;
  bool totals = false;   // kGather also feeds the total of the weights to its program
  Index divisor = 1;     // every sum is divided by this
  bool streams = false;  // kMultiply uses non-temporal stores
  int ahead = 0;         // the prefetch distance in bytes
  int dims;
  Index shape[kMaxDims];
  const Tree* tree = nullptr;
  std::atomic<bool>* out_of_range = nullptr;  // kGather sets it for an index outside its table
};

struct Job : Task {
  Array slot[kSlots];

  Job() = default;
  // Copies only the used slots among the first `slots`. Copying all would slow a small call.
  Job(const Job& other, int slots) : Task(other) {
    for (int i = 0; i < slots; i++)
      if (other.slot[i].data) slot[i] = other.slot[i];
  }
};

// loops.cpp is compiled once for each of these.
using Loops = void(const Job&);
Loops loops_baseline, loops_avx2, loops_avx512;
