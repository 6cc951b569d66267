// Runs one job on one thread. Compiled once for each instruction set, with LOOPS as its name.
#include "block.h"
#include "multiply.h"

namespace {

template <class T> struct Functions {
  void (*forward)(const Row<T>* in, Row<T>* out, Row<T>* tape, int packs);
  void (*backward)(const Row<T>* in, const Row<T>* tape, const Row<T>* upstream, Row<T>* gradient,
                   int packs);
  void (*multiply)(const Job&);
  void (*multiply_backward)(const Job&);
  int tape;  // rows that `forward` fills for `backward`
};

#include "programs.h"  // generated: each program and its derivative, in kFloat32 and kFloat64

template <class T> const Functions<T>& functions(int program) {
  if constexpr (sizeof(T) == 4)
    return kFloat32[program];
  else
    return kFloat64[program];
}

// Enough for the inputs of two programs, and the outputs of the second.
constexpr int most_rows() {
  int inputs = 0;
  int all = 0;
  for (const Signature& s : kSignatures) {
    if (s.inputs.width > inputs) inputs = s.inputs.width;
    if (s.inputs.width + s.outputs.width > all) all = s.inputs.width + s.outputs.width;
  }
  return inputs + all;
}

// The rows are in this order: the first program's inputs, its outputs, the last one's other inputs,
// and the outputs. So each program finds its inputs side by side.
template <class T> void run_each(const Job& job) {
  const bool joined = job.first >= 0;
  const Signature& last = kSignatures[job.last];
  int row_of[kGradient];  // for each slot, the row of its first component
  int row = 0;
  int width_of[kGradient];
  auto place = [&](int slot, Shape shape) {
    row_of[slot] = row;
    width_of[slot] = shape.rows * shape.columns;
    row += width_of[slot];
  };

  int inputs = 0;
  int fed = 0;  // how many inputs of the last program are outputs of the first
  int middle = 0;
  bool first_learns = false;
  if (joined) {
    const Signature& first = kSignatures[job.first];
    for (; inputs < first.inputs.count; inputs++) {
      place(inputs, first.inputs.at[inputs]);
      if (job.slot[kGradient + inputs].data) first_learns = true;
    }
    fed = first.outputs.count;
    middle = row;
    row += first.outputs.width;
  }
  for (int i = fed; i < last.inputs.count; i++)
    place(inputs++, last.inputs.at[i]);
  const int end = row;
  for (int i = 0; i < last.outputs.count; i++)
    place(kOutput + i, last.outputs.at[i]);

  Row<T> values[most_rows()], gradients[most_rows()];
  Row<T> first_tape[kLongestTape], last_tape[kLongestTape];
  const Functions<T>& first_program = functions<T>(joined ? job.first : job.last);
  const Functions<T>& last_program = functions<T>(job.last);
  for (Block<T> block(job); !block.done(); block.next()) {
    block.take(block.kFull);
    const int packs = block.packs();
    auto load = [&](int slot, Row<T>* rows) {
      if (job.slot[slot].data)
        block.load(job.slot[slot], rows + row_of[slot]);
      else
        __builtin_memset(rows + row_of[slot], 0, width_of[slot] * sizeof(Row<T>));
    };
    for (int i = 0; i < inputs; i++)
      load(i, values);
    if (joined) first_program.forward(values, values + middle, first_tape, packs);
    if (!job.backward || last_program.tape)
      last_program.forward(values + middle, values + end, last_tape, packs);
    if (!job.backward) {
      for (int i = kOutput; i < kOutput + last.outputs.count; i++)
        block.store(job.slot[i], values + row_of[i]);
      continue;
    }
    for (int i = kOutput; i < kOutput + last.outputs.count; i++)
      load(i, gradients);
    last_program.backward(values + middle, last_tape, gradients + end, gradients + middle, packs);
    if (first_learns)
      first_program.backward(values, first_tape, gradients + middle, gradients, packs);
    for (int i = 0; i < inputs; i++)
      block.store(job.slot[kGradient + i], gradients + row_of[i]);
  }
}

// Forward kinematics. The joints wait for each other, so the lanes run along the batch.
template <class T> void run_tree(const Job& job) {
  struct Joint {
    Row<T> factors[2 * kMotor];  // the parent's whole motor, and the joint's own
    Row<T> whole[kMotor];
    Row<T> gradient[kMotor];
  };
  static_assert(sizeof(Joint) == kTreeBytes);
  const Tree& tree = *job.tree;
  const Functions<T>& compose = functions<T>(job.last);
  Row<T> tape[kLongestTape];  // a product leaves it unused
  Joint* joints = static_cast<Joint*>(tree.scratch);
  auto of_joint = [&](int slot, Index joint, Index stride) {
    Array a = job.slot[slot];
    a.data = static_cast<T*>(a.data) + joint * stride;
    return a;
  };

  for (Block<T> block(job); !block.done(); block.next()) {
    block.take(block.kFull);
    const int packs = block.packs();
    auto copy = [&](const Row<T>* from, Row<T>* to) {
      for (int p = 0; p < packs; p++)
        UNROLL for (int c = 0; c < kMotor; c++) to[c][p] = from[c][p];
    };
    for (Index j = 0; j < tree.joints; j++)
      block.load(of_joint(0, j, tree.input_stride), joints[j].whole);
    for (Index k = 0; k < tree.link_count; k++) {
      Joint& joint = joints[tree.links[k].joint];
      copy(joints[tree.links[k].parent].whole, joint.factors);
      copy(joint.whole, joint.factors + kMotor);
      compose.forward(joint.factors, joint.whole, tape, packs);
    }
    for (Index j = 0; j < tree.joints; j++) {
      const Array outer = of_joint(kOutput, j, tree.output_stride);
      if (job.backward)
        block.load(outer, joints[j].gradient);
      else
        block.store(outer, joints[j].whole);
    }
    if (!job.backward) continue;

    // From the leaves inwards, the gradient of each product becomes that of the joint's own motor.
    for (Index k = tree.link_count - 1; k >= 0; k--) {
      Joint& joint = joints[tree.links[k].joint];
      Joint& parent = joints[tree.links[k].parent];
      Row<T> both[2 * kMotor];
      compose.backward(joint.factors, tape, joint.gradient, both, packs);
      for (int p = 0; p < packs; p++)
        for (int c = 0; c < kMotor; c++)
          parent.gradient[c][p] += both[c][p];
      copy(both + kMotor, joint.gradient);
    }
    for (Index j = 0; j < tree.joints; j++)
      block.store(of_joint(kGradient, j, kMotor), joints[j].gradient);
  }
}

template <class T> void run(const Job& job) {
  if (job.kind == Job::kEach)
    run_each<T>(job);
  else if (job.kind == Job::kTree)
    run_tree<T>(job);
  else if (job.backward)
    functions<T>(job.last).multiply_backward(job);
  else
    functions<T>(job.last).multiply(job);
}

}  // namespace

void LOOPS(const Job& job) { job.wide ? run<double>(job) : run<float>(job); }
