// The generated functions of each program, and the choice between a program and its shortcut.
#pragma once
#include <limits>

#include "block.h"
#include "multiply.h"

namespace {

template <class T> struct Functions {
  // With `tape_only`, it may stop once it has filled the tape.
  void (*forward)(const Row<T>* in, Row<T>* out, Row<T>* tape, bool tape_only, int packs);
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

// Whether the first `Count` rows hold vectors whose squared lengths are 1, apart from the few
// rounding errors that `renormalize` in formulas/vectors.py allows.
template <int Count, class T> INLINE bool is_nearly_unit(const Row<T>* rows, int size) {
  constexpr T limit = 8 * std::numeric_limits<T>::epsilon();
  auto is_near = [&](int p) INLINED {
    Pack<T> excess = splat<T>(-1);
    UNROLL for (int c = 0; c < Count; c++) excess += rows[c][p] * rows[c][p];
    return magnitude(excess) < limit;
  };
  const int whole = size / kLanes<T>;
  auto are_near = Pack<T>{} == Pack<T>{};
  for (int p = 0; p < whole; p++)
    are_near &= is_near(p);
  for (int lane = 0; lane < size % kLanes<T>; lane++)
    if (!is_near(whole)[lane]) return false;
  return !any(~are_near);
}

// The program's shortcut if the `size` elements of its inputs allow that, and else the program.
template <class T> const Functions<T>& functions_for(int program, const Row<T>* in, int size) {
  const Signature& signature = kSignatures[program];
  bool is_near = signature.shortcut >= 0;
  for (int i = 0; is_near && i < signature.inputs.count; i++) {
    const Shape shape = signature.inputs.at[i];
    if (shape.rows > 1) is_near = is_nearly_unit<3, T>(in, size);
    if (shape.columns == kMotor) is_near = is_nearly_unit<4, T>(in, size);
    in += shape.rows * shape.columns;
  }
  return functions<T>(is_near ? signature.shortcut : program);
}

}  // namespace
