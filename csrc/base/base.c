#include "base/base.h"

#include <stdlib.h>

struct pdb_block {
    pdb_block *previous, *next;
};

static size_t bytes_for(pdb_memory *memory, size_t count, size_t size) {
    if (size && count > (SIZE_MAX / 2) / size) longjmp(memory->escape, 1);
    return sizeof(pdb_block) + count * size;
}

static void link_in(pdb_memory *memory, pdb_block *block) {
    *(block->previous ? &block->previous->next : &memory->blocks) = block;
    if (block->next) block->next->previous = block;
}

void *pdb_allocate(pdb_memory *memory, size_t count, size_t size) {
    pdb_block *block = calloc(1, bytes_for(memory, count, size));
    if (!block) longjmp(memory->escape, 1);
    block->next = memory->blocks;
    link_in(memory, block);
    return block + 1;
}

double *pdb_aligned_doubles(pdb_memory *memory, int64_t count) {
    double *data = PDB_NEW(memory, double, count + 16);
    return data + (64 - (uintptr_t)data % 64) / sizeof *data;
}

void *pdb_resize(pdb_memory *memory, void *data, size_t count, size_t size) {
    if (!data) return pdb_allocate(memory, count, size);
    pdb_block *block = realloc((pdb_block *)data - 1, bytes_for(memory, count, size));
    if (!block) longjmp(memory->escape, 1);
    link_in(memory, block);
    return block + 1;
}

void pdb_release(pdb_memory *memory, void *data) {
    if (!data) return;
    pdb_block *block = (pdb_block *)data - 1;
    *(block->previous ? &block->previous->next : &memory->blocks) = block->next;
    if (block->next) block->next->previous = block->previous;
    free(block);
}

void pdb_release_all(pdb_memory *memory) {
    while (memory->blocks) pdb_release(memory, memory->blocks + 1);
}
