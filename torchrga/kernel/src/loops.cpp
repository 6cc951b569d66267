// Runs one job on one thread. Compiled once for each instruction set, with LOOPS as its name.
#include "block.h"
#include "functions.h"
#include "gather.h"
#include "points.h"
#include "registration.h"

namespace {

// An upper bound on the rows for the inputs of two programs and the outputs of the second.
constexpr int most_rows() {
  int inputs = 0;
  int all = 0;
  for (const Signature& s : kSignatures) {
    if (s.inputs.width > inputs) inputs = s.inputs.width;
    if (s.inputs.width + s.outputs.width > all) all = s.inputs.width + s.outputs.width;
  }
  return inputs + all;
}

// The rows are in this order: the first program's inputs, its outputs, the last program's other
// inputs, and its outputs. So the inputs of each program are consecutive rows.
template <class T, class Gatherer = NoGather<T>> void run_each(const Job& job) {
  const bool joined = job.first >= 0;
  const Signature& last = kSignatures[job.last];
  int row_of[kGradient];  // for each slot, the row of its first component
  int row = 0;
  int width_of[kGradient];
  auto assign = [&](int slot, Shape shape) {
    row_of[slot] = row;
    width_of[slot] = shape.rows * shape.columns;
    row += width_of[slot];
  };

  int inputs = 0;
  int fed = 0;  // how many inputs of the last program are outputs of the first
  int middle = 0;
  bool first_needs_gradient = false;
  if (joined) {
    const Signature& first = kSignatures[job.first];
    for (; inputs < first.inputs.count; inputs++) {
      assign(inputs, first.inputs.at[inputs]);
      if (job.slot[kGradient + inputs].data) first_needs_gradient = true;
    }
    fed = first.outputs.count;
    middle = row;
    row += first.outputs.width;
  }
  const int loaded = job.kind == Job::kGather ? kGatherInputs : 0;  // the first input to load
  if (job.kind == Job::kGather) {
    inputs = kGatherInputs;
    fed = 1 + job.totals;
    row = job.slot[kTable].columns + job.totals;
  }
  for (int i = fed; i < last.inputs.count; i++)
    assign(inputs++, last.inputs.at[i]);
  const int end = row;
  for (int i = 0; i < last.outputs.count; i++)
    assign(kOutput + i, last.outputs.at[i]);

  Row<T> values[most_rows()], gradients[most_rows()];
  Row<T> first_tape[kLongestTape], last_tape[kLongestTape];
  Block<T> block(job);
  Gatherer gather(job, block);
  // Data that exceed the caches load faster if shorter blocks spread out the prefetches.
  const int length = job.streams ? block.kFull / 2 : block.kFull;
  // An input that all elements share is loaded once. No later block is longer than the first.
  bool varies[kMaxInputs] = {};
  for (int i = loaded; i < inputs; i++)
    for (int d = 0; job.slot[i].data && d < job.dims; d++)
      varies[i] |= job.slot[i].stride[d] != 0;
  for (bool is_first = true; !block.done(); block.next(), is_first = false) {
    block.take(length);
    const int packs = block.packs();
    auto load = [&](int slot, Row<T>* rows) {
      if (job.slot[slot].data)
        block.load(job.slot[slot], rows + row_of[slot]);
      else
        __builtin_memset(rows + row_of[slot], 0, width_of[slot] * sizeof(Row<T>));
    };
    gather.forward(values);
    for (int i = loaded; i < inputs; i++)
      if (is_first || varies[i]) load(i, values);
    const Functions<T>* first_program = nullptr;
    if (joined) {
      first_program = &functions_for<T>(job.first, values, block.size);
      first_program->forward(values, values + middle, first_tape, false, packs);
    }
    const Functions<T>& last_program = functions_for<T>(job.last, values + middle, block.size);
    if (!job.backward || last_program.tape)
      last_program.forward(values + middle, values + end, last_tape, job.backward, packs);
    if (!job.backward) {
      for (int i = kOutput; i < kOutput + last.outputs.count; i++)
        block.store(job.slot[i], values + row_of[i]);
      continue;
    }
    for (int i = kOutput; i < kOutput + last.outputs.count; i++)
      load(i, gradients);
    last_program.backward(values + middle, last_tape, gradients + end, gradients + middle, packs);
    if (first_needs_gradient)
      first_program->backward(values, first_tape, gradients + middle, gradients, packs);
    gather.backward(gradients);
    for (int i = loaded; i < inputs; i++)
      block.store(job.slot[kGradient + i], gradients + row_of[i]);
  }
}

// Runs the first program on a block of elements, and then the last on each element's model.
template <class T> void run_over_points(const Job& job) {
  const Signature& first = kSignatures[job.first];
  const Functions<T>& program = functions<T>(job.first);
  const int middle = first.inputs.width;
  Row<T> values[most_rows()], gradients[most_rows()], tape[kLongestTape], results[1];
  Model<T> model(job, functions<T>(job.last), first.outputs.width);
  auto each_input = [&](auto visit) {
    for (int i = 0, row = 0; i < first.inputs.count; i++) {
      visit(i, row);
      row += first.inputs.at[i].rows * first.inputs.at[i].columns;
    }
  };
  for (Block<T> block(job); !block.done(); block.next()) {
    block.take(block.kFull);
    each_input([&](int i, int row) { block.load(job.slot[i], values + row); });
    program.forward(values, values + middle, tape, false, block.packs());
    if (job.backward) {
      block.load(job.slot[kOutput], results);
      __builtin_memset(gradients + middle, 0, first.outputs.width * sizeof(Row<T>));
    }
    T* models[block.kFull];
    block.locate(job.slot[job.model], models);
    for (int lane = 0; lane < block.size; lane++) {
      model.start(models[lane], values + middle, lane);
      T& result = lanes_of<T>(results[0])[lane];
      if (job.kind == Job::kPointSearch)
        result = model.search();
      else if (job.backward)
        model.differentiate_mean(result, gradients + middle, lane);
      else
        result = model.mean();
    }
    if (!job.backward) {
      block.store(job.slot[kOutput], results);
      continue;
    }
    program.backward(values, tape, gradients + middle, gradients, block.packs());
    each_input([&](int i, int row) { block.store(job.slot[kGradient + i], gradients + row); });
  }
}

// Forward kinematics. Each joint depends on its parent, so the SIMD lanes run along the batch.
template <class T> void run_tree(const Job& job) {
  const Tree& tree = *job.tree;
  auto of_joint = [&](int slot, Index joint, Index stride) {
    Array a = job.slot[slot];
    a.data = static_cast<T*>(a.data) + joint * stride;
    return a;
  };

  // The scratch holds each joint's world motor and its gradient. Its rows are no longer than the
  // batch, so that a single long chain needs only twice the memory of its motors.
  enum Part { kWorld, kUpstream };
  auto stored = [&](Index joint, Part part, int c) {
    return static_cast<T*>(tree.scratch) + ((2 * joint + part) * kMotor + c) * tree.lanes;
  };
  auto copy = [&](void* to, const void* from) INLINED {
    if (tree.lanes == Block<T>::kFull)
      __builtin_memcpy(to, from, kRowBytes);
    else
      __builtin_memcpy(to, from, tree.lanes * sizeof(T));
  };
  auto save = [&](const Row<T>* rows, Index joint, Part part) {
    for (int c = 0; c < kMotor; c++)
      copy(stored(joint, part, c), rows[c]);
  };
  auto restore = [&](Index joint, Part part, Row<T>* rows) {
    for (int c = 0; c < kMotor; c++)
      copy(rows[c], stored(joint, part, c));
  };

  Row<T> factors[2 * kMotor] = {};  // the parent's world motor, and the joint's own motor
  Row<T> gradients[2 * kMotor] = {};
  Row<T> motor[kMotor] = {};
  Row<T> tape[kLongestTape];
  for (Block<T> block(job); !block.done(); block.next()) {
    block.take(block.kFull);
    const int packs = block.packs();
    auto load_factors = [&](Link link) {
      if (link.parent >= 0)
        restore(link.parent, kWorld, factors);
      else  // the base's motor is the identity
        for (int c = 0; c < kMotor; c++)
          for (int p = 0; p < packs; p++)
            factors[c][p] = splat<T>(c == 3);
      block.load(of_joint(0, link.joint, tree.input_stride), factors + kMotor);
    };
    for (Index k = 0; k < tree.joints; k++) {
      const Link link = tree.links[k];
      load_factors(link);
      functions_for<T>(job.last, factors, block.size).forward(factors, motor, tape, false, packs);
      save(motor, link.joint, kWorld);
      const Array outer = of_joint(kOutput, link.joint, tree.output_stride);
      if (job.backward) {
        block.load(outer, motor);
        save(motor, link.joint, kUpstream);
      } else {
        block.store(outer, motor);
      }
    }

    // From the leaves inwards, each product passes its gradient on to its two factors.
    for (Index k = tree.joints - 1; job.backward && k >= 0; k--) {
      const Link link = tree.links[k];
      load_factors(link);
      const Functions<T>& compose = functions_for<T>(job.last, factors, block.size);
      if (compose.tape) compose.forward(factors, motor, tape, true, packs);
      restore(link.joint, kUpstream, motor);
      compose.backward(factors, tape, motor, gradients, packs);
      block.store(of_joint(kGradient, link.joint, kMotor), gradients + kMotor);
      if (link.parent < 0) continue;
      restore(link.parent, kUpstream, motor);
      for (int c = 0; c < kMotor; c++)
        for (int p = 0; p < packs; p++)
          motor[c][p] += gradients[c][p];
      save(motor, link.parent, kUpstream);
    }
  }
}

template <class T> void run(const Job& job) {
  if (job.kind == Job::kEach)
    run_each<T>(job);
  else if (job.kind == Job::kGather && job.slot[kTable].columns == kMotor)
    run_each<T, Gather<T, kMotor>>(job);
  else if (job.kind == Job::kGather)
    run_each<T, Gather<T, kAffine>>(job);
  else if (job.kind == Job::kTree)
    run_tree<T>(job);
  else if (job.kind == Job::kRegistration)
    run_statistic<T>(job);
  else if (job.model >= 0)
    run_over_points<T>(job);
  else if (job.backward)
    functions<T>(job.last).multiply_backward(job);
  else
    functions<T>(job.last).multiply(job);
}

}  // namespace

void LOOPS(const Job& job) { job.is_64_bit ? run<double>(job) : run<float>(job); }
