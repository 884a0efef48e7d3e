"""A trace as machine code on SIMD lanes, which the solver calls like any compiled function.

It goes straight to LLVM, which takes hundredths of a second, so nothing is cached on disk. Products
and sums are not fused, so arithmetic rounds as NumPy's does.
"""

import functools
from collections.abc import Mapping

import numpy as np
from llvmlite import binding, ir
from numba import types

from dask_hhpf.kernels import arguments, laws
from dask_hhpf.kernels.cache import compiling, processor
from dask_hhpf.kernels.elementary import per_lane
from dask_hhpf.kernels.instructions import INSTRUCTIONS, broadcast
from dask_hhpf.kernels.lanes import Lanes
from dask_hhpf.tracing import scipy_functions
from dask_hhpf.tracing.trace import Instruction, Trace

_WORD = ir.IntType(64)
_DOUBLE = ir.DoubleType()
_SHARED = ir.VectorType(_DOUBLE, 1)  # A value that all particles have in common.
_BLOCK = 256  # Instructions. LLVM's time grows faster than a block's length.
_KEPT = 64  # Functions that stay compiled after their last use.


class MachineCode:
    """The code at `address` lasts as long as this does."""

    def __init__(self, module: ir.Module) -> None:
        with compiling:
            binding.initialize_native_target()
            binding.initialize_native_asmprinter()
            name, features = processor()
            target = binding.Target.from_triple(binding.get_process_triple())
            machine = target.create_target_machine(name, features, opt=2, jit=True)
            parsed = binding.parse_assembly(str(module))
            self._engine = binding.create_mcjit_compiler(parsed, machine)
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address("traced")


@functools.lru_cache(_KEPT)
def machine_code(trace: Trace, lanes: Lanes, own: tuple[tuple[int, int], ...] = ()) -> MachineCode:
    """`own` pairs places in the record with the particles' own parameters that replace them."""
    if trace.draws:
        arguments.link_sampler()
    writer = _Writer(lanes, dict(own))
    for instruction in trace.instructions:
        writer.write(instruction)
    if trace.draws:
        arguments.skip_draws(writer.builder, writer.random, lanes.width, trace.draws)
    writer.builder.ret_void()
    return MachineCode(writer.builder.module)


class _Writer:
    """Its function has the arguments that `kernels.tiles.call` passes."""

    def __init__(self, lanes: Lanes, own: Mapping[int, int]) -> None:
        signature = ir.FunctionType(ir.VoidType(), [*[_WORD] * 5, _DOUBLE, _WORD, _WORD])
        function = ir.Function(ir.Module(), signature, "traced")
        record, x, z, self._base, self._out, step, clock, self.random = function.args
        self._addresses = {"record": record, "x": x, "z": z, "clock": clock}
        self.builder = ir.IRBuilder(function.append_basic_block())
        self._element = _DOUBLE if lanes.dtype == types.float64 else ir.FloatType()
        self._vector = ir.VectorType(self._element, lanes.width)
        self._own = own
        self._step = broadcast(self.builder, step, self._vector)
        self._values: list[ir.Value | Instruction] = []

    def write(self, instruction: Instruction) -> None:
        builder = self.builder
        if len(self._values) % _BLOCK == _BLOCK - 1:
            following = builder.append_basic_block()
            builder.branch(following)
            builder.position_at_end(following)
        if not instruction.operands:  # It is read at each use, which spares registers.
            self._values.append(instruction)
            return
        operands = [self._operand(operand) for operand in instruction.operands]
        operation = instruction.operation
        is_shared = all(value.type == _SHARED for value in operands)
        if not is_shared or operation == "store" or operation in laws.NAMES:
            operands = [self._in_every_lane(value) for value in operands]
        self._values.append(self._result(operation, instruction.detail, operands))

    def _result(self, operation: str, detail: int, operands: list[ir.Value]) -> ir.Value:
        builder = self.builder
        if operation == "store":
            base = builder.load(self._row(self._base, detail), align=4)
            change = builder.fmul(self._step, operands[0], flags=("contract",))
            total = builder.fadd(base, change, flags=("contract",))
            return builder.store(total, self._row(self._out, detail), align=4)
        if operation in laws.NAMES:
            law = laws.QUICK_NORMAL if operation == "normal" else laws.NAMES.index(operation)
            return arguments.draw(builder, self.random, law, detail, *operands)
        if operation in INSTRUCTIONS:
            result = INSTRUCTIONS[operation](builder, *operands)
            is_mask = result.type != operands[0].type
            return builder.uitofp(result, operands[0].type) if is_mask else result
        signature = ir.FunctionType(_DOUBLE, [*[_DOUBLE] * len(operands), ir.IntType(32)])
        address = _WORD(scipy_functions.address(operation, len(operands)))
        function = builder.inttoptr(address, signature.as_pointer())
        return per_lane(builder, function, operands, ir.IntType(32)(0))

    def _operand(self, operand: int | str) -> ir.Value:
        if isinstance(operand, str):
            return ir.Constant(_SHARED, [float(operand)])
        value = self._values[operand]
        return (
            self._read(value.operation, value.detail) if isinstance(value, Instruction) else value
        )

    def _read(self, source: str, index: int) -> ir.Value:
        builder = self.builder
        if source in ("x", "z"):
            return builder.load(self._row(self._addresses[source], index), align=4)
        if source == "record" and index in self._own:
            tile = arguments.own_parameters(builder, self.random, self._vector.count)
            return builder.load(self._row(tile, self._own[index]), align=4)
        if source.startswith("shared"):
            lanes = builder.load(self._row(self._addresses[source[-1]], index), align=4)
            return broadcast(builder, builder.extract_element(lanes, _WORD(0)), _SHARED)
        pointer = builder.inttoptr(self._addresses[source], _SHARED.as_pointer())
        return builder.load(builder.gep(pointer, [_WORD(index)]), align=8)

    def _row(self, address: ir.Value, index: int) -> ir.Value:
        pointer = self.builder.inttoptr(address, self._vector.as_pointer())
        return self.builder.gep(pointer, [_WORD(index)])

    def _in_every_lane(self, value: ir.Value) -> ir.Value:
        if value.type == self._vector:
            return value
        if isinstance(value, ir.Constant):
            number = value.constant[0].constant
            if self._element != _DOUBLE:
                with np.errstate(over="ignore"):
                    number = float(np.float32(number))
            return ir.Constant(self._vector, [number] * self._vector.count)
        return broadcast(self.builder, self.builder.extract_element(value, _WORD(0)), self._vector)
