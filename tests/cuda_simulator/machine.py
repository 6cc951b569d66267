"""Executes one launch. All of its threads run together, as the entries of NumPy arrays."""

import numpy as np

from . import arithmetic, memory, ptx
from .memory import WARP, Fault
from .ptx import TYPES

_COLLECTIVE = ("bar", "shfl", "redux")
_ORDER = np.random.default_rng(0)  # in which the atomic additions of one instruction arrive


class Launch:
    """The state that a kernel shares with the functions that it calls, and its counts."""

    def __init__(self, module, blocks, threads_per_block, shared_bytes, allocations):
        self.module, self.threads_per_block = module, threads_per_block
        self.threads = np.arange(blocks * threads_per_block)
        self.instructions = 0  # summed over the threads
        self.barriers = 0

        self.symbols = {name: table.ctypes.data for name, table in module.tables.items()}
        self.symbols["global_smem"] = stack_size = 0
        for name, size in module.frames.items():
            self.symbols[name], stack_size = stack_size, stack_size + -(-size // 16) * 16
        tables = [(table.ctypes.data, table.nbytes) for table in module.tables.values()]
        self.spaces = {
            "global": memory.Global([*allocations, *tables]),
            "shared": memory.Shared(blocks, threads_per_block, shared_bytes),
            "local": memory.Partitioned(len(self.threads), 1, stack_size),
        }

    def run(self, arguments):
        """Run the kernel on one NumPy scalar for each parameter."""
        kernel = self.module.functions[self.module.name]
        count = len(self.threads)
        registers = {(name, 0): np.full(count, x) for name, x in zip(kernel.parameters, arguments)}
        block, thread = np.divmod(self.threads.astype("u4"), self.threads_per_block)
        registers |= {"%ctaid.x": block, "%tid.x": thread}
        with np.errstate(all="ignore"):
            Call(self, kernel, registers).run(np.ones(count, bool))


class Call:
    """One call of a function. A parameter is a register whose key is its name and an offset."""

    def __init__(self, launch, function, registers):
        self.launch, self.function, self.registers = launch, function, registers

    def run(self, threads):
        """Threads that have branched apart run in turns, and join where their paths meet."""
        instructions = self.function.instructions
        waiting = {0: threads}

        def wait(position, threads):
            if threads.any():
                waiting[position] = waiting.get(position, False) | threads

        while waiting:
            # A barrier or a shuffle runs last, so that all of its threads have arrived.
            position = min(waiting, key=lambda at: (instructions[at].opcode in _COLLECTIVE, at))
            threads = waiting.pop(position)
            count = np.count_nonzero(threads)
            while True:
                guard, opcode, modifiers, operands = instructions[position]
                position += 1
                self.launch.instructions += count
                self.active = threads & self.read(guard, "pred") if guard else threads
                self.is_masked = guard is not None or count < len(threads)
                if opcode in ("bra", "ret"):
                    if opcode == "bra":
                        wait(self.function.labels[operands[0]], self.active)
                    wait(position, threads & ~self.active)
                    break
                self.execute(opcode, modifiers, *operands)
                if waiting:
                    wait(position, threads)
                    break

    def read(self, operand, kind):
        dtype, value = TYPES[kind], self.registers.get(operand)
        if value is None:
            if operand[0] == "!":
                return ~self.read(operand[1:], kind)
            bits = self.launch.symbols.get(operand, ptx.literal(operand))
            bits = -1 if bits is None else bits  # a register that was never written holds NaN
            value = np.full(len(self.active), bits % 2**64, "u8")
        if value.itemsize != dtype.itemsize:
            value = value.astype(dtype if kind == "pred" else f"u{dtype.itemsize}")
        return value.view(dtype)

    def write(self, register, value):
        if self.is_masked and register in self.registers:
            value = np.where(self.active, value, self.registers[register].view(value.dtype))
        self.registers[register] = value

    def execute(self, opcode, modifiers, *operands):
        if opcode in ("ld", "st"):
            self.access(opcode == "st", modifiers, *operands)
        elif opcode == "atom" and {"global", "add"} < set(modifiers):
            self.add_atomically(modifiers[-1], *operands)
        elif opcode == "redux" and modifiers[1] in ("min", "max"):
            self.reduce_over_warps(*modifiers[1:], *operands)
        elif opcode == "call":
            self.call(*operands)
        elif opcode == "bar" and modifiers == ("sync",):
            self.launch.barriers += 1
            self.launch.spaces["shared"].pass_barrier(self.arrived(self.launch.threads_per_block))
        elif opcode == "shfl" and modifiers[1] == "bfly" and operands[3:] == ("31", "-1"):
            self.arrived(WARP)
            partners = self.launch.threads ^ self.read(operands[2], "u32")
            self.write(operands[0], self.read(operands[1], "b32")[partners])
        elif opcode == "mov" and operands[0][0] == "{":
            parts = ptx.items(operands[0])
            whole = self.read(operands[1], modifiers[0])
            pieces = whole.view(f"u{whole.itemsize // len(parts)}").reshape(len(whole), -1)
            for part, piece in zip(parts, pieces.T):
                self.write(part, piece.copy())
        elif opcode != "createpolicy":  # a hint for the cache
            self.write(operands[0], self.compute(opcode, modifiers, operands[1:]))

    def arrived(self, group):
        """Which groups of threads are active. Each must be so as a whole."""
        active = self.active.reshape(-1, group)
        if (active.any(1) != active.all(1)).any():
            raise Fault("only some threads reach a barrier or a shuffle")
        return active[:, 0]

    def call(self, result, name, arguments):
        function = self.launch.module.functions[name]
        pairs = zip(function.parameters, ptx.items(arguments))
        callee = Call(self.launch, function, {(to, 0): self.registers[x, 0] for to, x in pairs})
        callee.run(self.active)
        for key, value in callee.registers.items():
            if key[0] == "func_retval0":
                self.registers[ptx.items(result)[0], key[1]] = value

    def access(self, is_store, modifiers, first, second, *_cache_policy):
        (base, offset), data = (
            (ptx.address(first), second) if is_store else (ptx.address(second), first)
        )
        kind, registers = modifiers[-1], ptx.items(data)
        space, dtype = modifiers[0].split("::")[0], TYPES[kind]
        if space == "param":
            for index, register in enumerate(registers):
                key = base, offset + index * dtype.itemsize
                to, source = (key, register) if is_store else (register, key)
                self.write(to, self.read(source, kind))
            return
        threads = self.launch.threads[self.active]
        if not len(threads):
            return
        addresses = self.read(base, "s32" if space == "shared" else "s64")[threads].astype("i8")
        size = len(registers) * dtype.itemsize
        # The only generic addresses are those of stack variables, in the code of sin and cos.
        space = self.launch.spaces.get(space, self.launch.spaces["local"])
        array, offsets = space.locate(threads, addresses + offset, size, is_store)
        array = array[: len(array) // dtype.itemsize * dtype.itemsize].view(dtype)
        for index, register in enumerate(registers):
            places = offsets // dtype.itemsize + index
            if is_store:
                array[places] = self.read(register, kind)[threads]
            else:
                loaded = np.zeros(len(self.active), dtype)
                loaded[threads] = array[places]
                is_widened = register.startswith("%rd") and dtype.itemsize < 8
                self.write(register, loaded.astype("i8") if is_widened else loaded)

    def reduce_over_warps(self, reduction, kind, result, value, members):
        if (self.read(members, "s32")[self.active] != -1).any():
            raise NotImplementedError("redux over a part of a warp")
        self.arrived(WARP)
        warps = self.read(value, kind).reshape(-1, WARP)
        self.write(result, getattr(warps, reduction)(1).repeat(WARP))

    def add_atomically(self, kind, _previous, address, values):
        """The threads add in a random order. No kernel reads the previous values."""
        (base, offset), registers, dtype = ptx.address(address), ptx.items(values), TYPES[kind]
        threads = _ORDER.permutation(self.launch.threads[self.active])
        if not len(threads):
            return
        addresses, size = self.read(base, "s64")[threads] + offset, len(registers) * dtype.itemsize
        array, offsets = self.launch.spaces["global"].locate(threads, addresses, size, True)
        for index, register in enumerate(registers):
            places = offsets // dtype.itemsize + index
            np.add.at(array.view(dtype), places, self.read(register, kind)[threads])

    def compute(self, opcode, modifiers, operands):
        """The result of an instruction that writes one register."""
        kind = modifiers[-1]
        if opcode == "cvta":  # an address is the same in its own space and in the generic one
            return self.read(operands[0], kind)
        if not arithmetic.MODIFIERS.issuperset(modifiers[opcode == "setp" :]):
            raise NotImplementedError(".".join([opcode, *modifiers]))
        if opcode == "mov" and operands[0][0] == "{":
            parts = ptx.items(operands[0])
            pieces = [self.read(part, f"b{int(kind[1:]) // len(parts)}") for part in parts]
            return np.stack(pieces, 1).view(TYPES[kind])[:, 0]
        if opcode == "selp":
            a, b, condition = operands
            return np.where(self.read(condition, "pred"), self.read(a, kind), self.read(b, kind))
        if opcode in ("shl", "shr", "bfe"):
            x, counts = self.read(operands[0], kind), [self.read(n, "u32") for n in operands[1:]]
            if opcode == "bfe":
                return arithmetic.bit_field(x, *counts)
            return arithmetic.shift(opcode, x, *counts)
        if "wide" in modifiers:
            wide = arithmetic.doubled(TYPES[kind])
            a, b = (self.read(x, kind).astype(wide) for x in operands[:2])
            addend = self.read(operands[2], f"{kind[0]}{8 * wide.itemsize}") if operands[2:] else 0
            return a * b + addend
        values = [self.read(operand, kind) for operand in operands]
        if "ftz" in modifiers:
            return arithmetic.flush(self.apply(opcode, modifiers, *map(arithmetic.flush, values)))
        return self.apply(opcode, modifiers, *values)

    def apply(self, opcode, modifiers, *values):
        """``compute`` for an instruction whose operands all have its type."""
        if opcode == "mov":
            return values[0]
        if opcode == "setp":
            return arithmetic.compare(modifiers[0], *values)
        if opcode == "cvt":
            x = np.rint(*values) if "rni" in modifiers else values[0]
            return arithmetic.convert(x, TYPES[modifiers[-2]])
        if opcode == "shf":
            return arithmetic.funnel_shift(modifiers[0], *values)
        if opcode == "clz":
            return arithmetic.leading_zeros(*values)
        if "cc" in modifiers or opcode in ("addc", "subc", "madc"):
            return self.with_carry(opcode, modifiers, *values)
        if "hi" in modifiers:
            return sum(values[2:], arithmetic.high_product(*values[:2]))
        if opcode not in arithmetic.SAME_TYPE:
            raise NotImplementedError(opcode)
        return arithmetic.SAME_TYPE[opcode](*values)

    def with_carry(self, opcode, modifiers, *values):
        """One word of a longer sum or difference. ``cc`` sets the carry, and ``addc`` uses it."""
        *factors, last = (x.view(f"u{x.itemsize}") for x in values)
        first = factors[0]
        if opcode.startswith("mad"):
            first = arithmetic.high_product(*factors) if "hi" in modifiers else first * factors[1]
        carry = self.read("carry", "pred") if opcode.endswith("c") else 0
        sign, width = -1 if opcode.startswith("sub") else 1, 8 * last.itemsize
        total = first.astype(object) + sign * (last.astype(object) + carry)
        if "cc" in modifiers:
            self.write("carry", total >> width != 0)
        return (total % 2**width).astype(last.dtype)
