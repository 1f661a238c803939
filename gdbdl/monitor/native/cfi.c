/* Reads from .eh_frame how to step out of one x86-64 frame.
 *
 * libgcc's unwinder would do this too, but it is loaded through dlopen, can lock and allocate, and gives no
 * rule that could be kept. This one knows what compilers emit at call sites, and ends the walk at anything else. */
#define _GNU_SOURCE
#include <stdbool.h>
#include <stddef.h>
#include <string.h>

#include "callers.h"
#include "real.h"

#ifdef __x86_64__

enum { RBP = 6, RSP = 7, RETURN_ADDRESS = 16 };
enum { PE_UDATA4 = 0x03, PE_PCREL_SDATA4 = 0x1b, PE_DATAREL_SDATA4 = 0x3b };
enum {
    CFA_NOP = 0x00,
    CFA_ADVANCE_LOC1 = 0x02,
    CFA_ADVANCE_LOC2 = 0x03,
    CFA_ADVANCE_LOC4 = 0x04,
    CFA_REMEMBER_STATE = 0x0a,
    CFA_RESTORE_STATE = 0x0b,
    CFA_DEF_CFA = 0x0c,
    CFA_DEF_CFA_REGISTER = 0x0d,
    CFA_DEF_CFA_OFFSET = 0x0e,
    CFA_GNU_ARGS_SIZE = 0x2e,
    /* These three carry an operand in their low six bits. */
    CFA_ADVANCE_LOC = 0x40,
    CFA_OFFSET = 0x80,
    CFA_RESTORE = 0xc0,
};
#define MAX_REMEMBERED 4

typedef const uint8_t *cursor;

struct row {
    uint64_t base, size;       /* the frame ends `size` bytes above register `base` */
    uint64_t fp_slot, pc_slot; /* in words below that end; zero if not saved */
};

static uint64_t fixed(cursor *at, size_t size) {
    uint64_t value = 0;
    for (size_t index = 0; index < size; index++)
        value |= (uint64_t)*(*at)++ << 8 * index;
    return value;
}

static uint64_t uleb(cursor *at) {
    uint64_t value = 0;
    for (unsigned shift = 0; shift < 64; shift += 7) {
        uint8_t byte = *(*at)++;
        value |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80)
            break;
    }
    return value;
}

/* The entry that starts last at or before `pc`, by the sorted table in .eh_frame_hdr. */
static cursor find_fde(cursor header, uintptr_t pc) {
    if (header[0] != 1 || header[1] != PE_PCREL_SDATA4 || header[2] != PE_UDATA4 || header[3] != PE_DATAREL_SDATA4)
        return NULL;
    const struct { int32_t start, fde; } *table = (const void *)(header + 12);
    uint32_t low = 0, high = *(const uint32_t *)(header + 8);
    while (low < high) {
        uint32_t middle = low + (high - low) / 2;
        if ((uintptr_t)(header + table[middle].start) <= pc)
            low = middle + 1;
        else
            high = middle;
    }
    return low ? header + table[low - 1].fde : NULL;
}

/* Moves past the head of a CIE to its instructions. False unless it is an ordinary function's. */
static bool skip_cie_head(cursor *at) {
    static const uint8_t factors[] = {1, 0x78 /* -8 */, RETURN_ADDRESS};
    *at += 4 + 1; /* its id and version */
    const char *augmentation = (const char *)*at;
    if (strcmp(augmentation, "zR") && strcmp(augmentation, "zPLR") && strcmp(augmentation, "zPR"))
        return false;
    *at += strlen(augmentation) + 1;
    if (memcmp(*at, factors, sizeof factors))
        return false;
    *at += sizeof factors;
    uint64_t length = uleb(at);
    *at += length;
    return (*at)[-1] == PE_PCREL_SDATA4;
}

/* Applies the instructions that hold `offset` bytes into the function. False at one that is not known. */
static bool interpret(cursor at, cursor end, uint64_t offset, struct row *row) {
    struct row remembered[MAX_REMEMBERED];
    unsigned depth = 0;
    for (uint64_t location = 0; at < end && location <= offset;) {
        uint8_t opcode = *at++, operand = opcode & 0x3f;
        switch (opcode & 0xc0 ? opcode & 0xc0 : opcode) {
        case CFA_NOP: break;
        case CFA_ADVANCE_LOC: location += operand; break;
        case CFA_ADVANCE_LOC1: location += fixed(&at, 1); break;
        case CFA_ADVANCE_LOC2: location += fixed(&at, 2); break;
        case CFA_ADVANCE_LOC4: location += fixed(&at, 4); break;
        case CFA_GNU_ARGS_SIZE: uleb(&at); break;
        case CFA_DEF_CFA_REGISTER: row->base = uleb(&at); break;
        case CFA_DEF_CFA_OFFSET: row->size = uleb(&at); break;
        case CFA_DEF_CFA:
            row->base = uleb(&at);
            row->size = uleb(&at);
            break;
        case CFA_OFFSET:
        case CFA_RESTORE: {
            uint64_t slot = (opcode & 0xc0) == CFA_OFFSET ? uleb(&at) : 0;
            if (operand == RBP)
                row->fp_slot = slot;
            if (operand == RETURN_ADDRESS)
                row->pc_slot = slot;
            break;
        }
        case CFA_REMEMBER_STATE:
            if (depth == MAX_REMEMBERED)
                return false;
            remembered[depth++] = *row;
            break;
        case CFA_RESTORE_STATE:
            if (!depth)
                return false;
            *row = remembered[--depth];
            break;
        default: return false;
        }
    }
    return true;
}

static unsigned pack(struct row row) {
    uint64_t words = row.size / 8, below_pc = row.fp_slot ? row.fp_slot - 1 : 0;
    if ((row.base != RSP && row.base != RBP) || row.pc_slot != 1 || row.size % 8 || !words)
        return 0;
    if (words >> (STEP_BITS - STEP_SIZE_SHIFT) || below_pc > STEP_SAVED_FP >> 1)
        return 0;
    return words << STEP_SIZE_SHIFT | below_pc << 1 | (row.base == RBP ? STEP_FROM_FP : 0);
}

unsigned read_step(uintptr_t pc) {
    /* From glibc 2.35. The older dl_iterate_phdr takes the loader's lock, which could itself close a cycle. */
    struct found_object module;
    if (!libc._dl_find_object || libc._dl_find_object((void *)(pc - 1), &module) || !module.eh_frame)
        return 0;
    cursor fde = find_fde(module.eh_frame, pc - 1);
    if (!fde)
        return 0;
    uint64_t length = fixed(&fde, 4);
    cursor fde_end = fde + length, cie = fde;
    cie -= fixed(&fde, 4);
    uintptr_t start = (uintptr_t)fde;
    start += (int32_t)fixed(&fde, 4);
    /* A return address just past the end is refused too: makecontext forges one, with no frame above it. */
    if (pc - start >= fixed(&fde, 4))
        return 0;
    length = uleb(&fde);
    fde += length;

    length = fixed(&cie, 4);
    cursor cie_end = cie + length;
    struct row row = {0};
    if (!skip_cie_head(&cie) || !interpret(cie, cie_end, 0, &row) || !interpret(fde, fde_end, pc - 1 - start, &row))
        return 0;
    return pack(row);
}

#else

unsigned read_step(uintptr_t pc) {
    (void)pc;
    return 0;
}

#endif
