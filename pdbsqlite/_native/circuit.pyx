"""Circuits, their counters in one world, and the ledger of answer rows."""

import numpy as np

from pdbsqlite._native.base cimport ints, pdb_release_all


cdef int32_t find_group(void *context, int32_t row) noexcept nogil:
    with gil:
        try:
            return (<Ledger>context).group_of(row)
        except BaseException as error:
            (<Ledger>context).watch.fail(error)
            return -1


cdef class Ledger:
    def __cinit__(self, Watch watch, group_of=None):
        self.watch = watch
        self.group_of = group_of
        self.c.clash = -1
        self.c.context = <void *>self
        if group_of is not None:
            self.c.group_of = find_group

    def __dealloc__(self):
        pdb_release_all(&self.c.memory)

    @property
    def now(self):
        return self.c.now

    @property
    def clash(self):
        return self.c.clash

    def add(self, int32_t row, int32_t support):
        self.watch.raise_for(pdb_ledger_add(&self.c, row, support))

    def tick(self, double weight=1):
        pdb_ledger_tick(&self.c, weight)

    def collect(self):
        times = np.empty(self.c.rows.n)
        cdef double[::1] out = times
        pdb_ledger_collect(&self.c, &out[0])
        return times


cdef class NativeCircuit:
    def __cinit__(self, circuit):
        width = circuit.initial.shape[1]
        counter = circuit.input_counter
        place = circuit.inputs.data * width + np.where(counter < 0, ~counter, counter)
        inputs = np.where(counter < 0, ~place, place)
        slots = circuit.slots.data * width if width > 1 else circuit.slots.data
        cdef const int64_t[::1] initial = circuit.initial.ravel(), amounts = circuit.effect_amount
        self.arrays = [inputs, slots, initial, amounts, dict(vars(circuit))]
        self.c.variables = len(circuit.size)
        self.c.terms = len(circuit.term_table)
        self.c.counters = initial.shape[0]
        self.c.gates = len(circuit.gate_class)
        self.c.gated = circuit.gated
        self.c.size = ints(circuit.size)
        self.c.argument_start = ints(circuit.arguments.start)
        self.c.argument = ints(circuit.arguments.data)
        self.c.pick = ints(circuit.pick)
        self.c.term_table = ints(circuit.term_table)
        self.c.table_start = ints(circuit.table_start)
        self.c.slot_start = ints(circuit.slots.start)
        self.c.slot = ints(slots)
        self.c.effect_start = ints(circuit.effects.start)
        self.c.effect_slot = ints(circuit.effects.data)
        self.c.effect_counter = ints(circuit.effect_counter)
        self.c.effect_amount = &amounts[0]
        self.c.initial = &initial[0]
        self.c.input_start = ints(circuit.inputs.start)
        self.c.input = ints(inputs)
        self.c.gate_class = ints(circuit.gate_class)
        self.c.gate_row = ints(circuit.gate_row)
        with nogil:
            status = pdb_circuit_prepare(&self.c)
        if status:
            raise MemoryError

    def __dealloc__(self):
        pdb_release_all(&self.c.memory)


cdef double ask_python(void *context, int32_t gate_class, const int64_t *totals, int32_t n) noexcept nogil:
    with gil:
        try:
            return (<Asker>context).ask(gate_class, tuple([totals[k] for k in range(n)]))
        except BaseException as error:
            (<Asker>context).watch.fail(error)
            return -1


cdef class Asker:
    def __cinit__(self, ask, Watch watch):
        self.function = ask_python
        self.ask = ask
        self.watch = watch


cdef class Counters:
    def __cinit__(self, NativeCircuit circuit, const int32_t[::1] world, ask, Watch watch):
        self.circuit = circuit
        self.asker = Asker(ask, watch)
        self.c.circuit = &circuit.c
        self.c.watch = &watch.c
        self.c.ask = self.asker.function
        self.c.context = <void *>self.asker
        with nogil:
            status = pdb_counters_start(&self.c, &world[0])
        watch.raise_for(status)

    def __dealloc__(self):
        pdb_release_all(&self.c.memory)

    def show(self, const int32_t[::1] variables, const int32_t[::1] values, Ledger ledger):
        with nogil:
            status = pdb_counters_report(&self.c, &variables[0], NULL, &values[0], variables.shape[0], &ledger.c)
        self.asker.watch.raise_for(status)

    def tabulate(self, const int32_t[::1] gates, const int32_t[::1] start, const int32_t[::1] scope, Py_ssize_t size):
        """Each gate's outcome in every setting of its scope, the last variable varying fastest. The world is all 0."""
        table = np.empty(size)
        cdef double[::1] out = table
        cdef Py_ssize_t i, k, at = 0
        cdef int32_t variable
        for i in range(gates.shape[0]):
            while True:
                out[at] = pdb_counters_outcome(&self.c, gates[i])
                at += 1
                self.asker.watch.raise_for(self.c.watch.stopped)
                for k in range(start[i + 1] - 1, start[i] - 1, -1):
                    variable = scope[k]
                    pdb_counters_set(&self.c, variable, (self.c.x[variable] + 1) % self.c.circuit.size[variable])
                    if self.c.x[variable]:
                        break
                else:
                    break
        return table

    def outcomes(self):
        found = np.array([pdb_counters_outcome(&self.c, gate) for gate in range(self.c.circuit.gates)], float)
        self.asker.watch.raise_for(self.c.watch.stopped)
        return found
