/* An order that has been seen before costs a few hashes and lookups, with no lock and no write that threads share. */
#define _GNU_SOURCE
#include "steps.h"

#include <string.h>

#include "guard.h"
#include "layouts.h"
#include "lifetimes.h"
#include "real.h"
#include "sites.h"
#include "sweep.h"
#include "threads.h"

#define MAY_GIVE_UP (LOCK_TRY | LOCK_TIMED)
#define MAX_RELEASED 16

/* A lock taken with nothing held matters only against a lock that is held across a start or a join. So in each
   segment the first few from each site are recorded, and a pass over a million objects costs no more than that. */
#define LONE_SLOTS 127
#define MAX_LONE 32

/* In a hold, `under` counts the recursive acquisitions. */
static __thread struct {
    volatile bool busy; /* a signal handler's locks are passed over while this is being changed */
    uint32_t depth, unrecorded, released_count;
    ref last_released; /* the site of that hold, until the next lock is taken */
    uint64_t tick;
    uint64_t segment; /* a hash of the thread and its place among its starts and joins */
    struct step holds[MAX_HELD];
    struct step released[MAX_RELEASED]; /* in this segment, since it last held nothing; each lock once */
    uint8_t lone[LONE_SLOTS];
} self;

static _Atomic uint64_t segment_count;

/* Never zero, which is that of a thread that has recorded nothing yet. */
static uint64_t new_segment(void) {
    return mix(0, ++segment_count << 8 | ENTRY_ORDER);
}

INLINE bool enter(void) {
    if (!likely(recording && !self.busy))
        return false;
    self.busy = true;
    atomic_signal_fence(memory_order_seq_cst);
    return true;
}

INLINE void leave(void) {
    atomic_signal_fence(memory_order_seq_cst);
    self.busy = false;
}

INLINE bool same_lock(const struct step *a, const struct step *b) {
    return a->address == b->address && a->serial == b->serial;
}

INLINE uint64_t mix_step(uint64_t hash, const struct step *step) {
    uint64_t lock = mix(0, step->address ^ (uint64_t)step->how << 48);
    return mix(hash, lock + ((uint64_t)step->serial << 32 | step->site));
}

INLINE uint64_t key_of(const struct step *wanted) {
    uint64_t key = self.segment;
    for (unsigned index = 0; index < self.depth; index++)
        key = mix_step(key, &self.holds[index]);
    return mix_step(key, wanted);
}

static struct step *find_released(const struct step *step) {
    for (struct step *each = self.released; each < self.released + self.released_count; each++)
        if (same_lock(each, step) && each->how == step->how)
            return each;
    return NULL;
}

/* How many of the present holds are older than a released lock. Zero unless one of those is from this segment:
   what came before that is already among the segment's other orders. */
static unsigned holds_before(const struct step *released) {
    unsigned count = 0;
    while (count < self.depth && self.holds[count].tick < released->tick)
        count++;
    return count && !(self.holds[count - 1].how & LOCK_INHERITED) ? count : 0;
}

/* Keeps of an order's earlier steps what is true of this pass too. That can only shrink, so a loop adds nothing. */
static void narrow(struct order *order) {
    struct step *earlier = order->steps + order->held;
    for (struct step *step = earlier; step < earlier + order->earlier; step++) {
        const struct step *again = step->under ? find_released(step) : NULL;
        unsigned under = again ? holds_before(again) : 0;
        if (under < step->under)
            step->under = under;
    }
}

INLINE void remove_hold_at(struct step *hold) {
    for (self.depth--; hold < self.holds + self.depth; hold++)
        *hold = hold[1];
}

/* Needs the right to change the record. */
static void write_order(struct step wanted) {
    if (!self.segment)
        self.segment = new_segment();
    for (unsigned index = self.depth; index--;)
        if (!is_alive(&self.holds[index])) /* freed while held, or released by another thread */
            remove_hold_at(&self.holds[index]);

    uint64_t key = key_of(&wanted);
    struct order *order = find_entry(key);
    if (order) {
        order->last_tick = wanted.tick;
        narrow(order);
        return;
    }
    struct step earlier[MAX_EARLIER];
    unsigned count = 0;
    for (unsigned index = 0; index < self.released_count && count < MAX_EARLIER; index++) {
        earlier[count] = self.released[index];
        earlier[count].under = holds_before(&earlier[count]);
        count += earlier[count].under > 0;
    }
    sweep_when_due();
    ref thread = own_thread();
    if ((order = new_order(self.depth + count))) {
        order->thread = thread;
        order->segment = self.segment;
        order->held = self.depth;
        order->earlier = count;
        order->wanted = wanted;
        order->last_tick = wanted.tick;
        for (unsigned index = 0; index < self.depth + count; index++)
            order->steps[index] = index < self.depth ? self.holds[index] : earlier[index - self.depth];
        publish_entry(&order->entry, ENTRY_ORDER, key);
    }
}

static __attribute__((noinline)) void add_order(struct step wanted) {
    if (is_alone()) {
        int before = errno;
        write_order(wanted);
        errno = before;
    } else if (lock_record()) {
        write_order(wanted);
        unlock_record();
    }
}

INLINE void record_step(const struct step *wanted) {
    /* Any writer can be the one that a reader queues behind. */
    bool is_rationed = !self.depth && (wanted->how & (LOCK_PREFERS_WRITERS | LOCK_READ)) != LOCK_PREFERS_WRITERS;
    uint8_t *lone = is_rationed ? &self.lone[wanted->site % LONE_SLOTS] : NULL;
    if (lone && *lone == MAX_LONE)
        return;
    struct order *order = find_entry(key_of(wanted));
    if (!likely(order)) {
        if (lone)
            ++*lone;
        add_order(*wanted);
        return;
    }
    order->last_tick = wanted->tick;
    if (order->earlier)
        narrow(order);
}

INLINE struct step *find_hold(const void *lock) {
    for (unsigned index = self.depth; index--;)
        if (self.holds[index].address == (uintptr_t)lock)
            return &self.holds[index];
    return NULL;
}

void orders_acquired(void *lock, unsigned how, const struct callers *callers) {
    if (!enter())
        return;
    how &= ~LOCK_RETAKE;
    if (how & LOCK_RWLOCK && prefers_writers(lock))
        how |= LOCK_PREFERS_WRITERS;
    struct step step = {(uintptr_t)lock, ++self.tick, serial_of(lock), site_of(callers), how, 0};
    self.last_released = 0;
    struct step *hold = find_hold(lock);
    if (hold && hold->serial == step.serial) {
        hold->under++;
        if (how & LOCK_PREFERS_WRITERS) /* the one kind of recursion that can wait */
            record_step(&step);
    } else {
        record_step(&step);
        if (likely(self.depth < MAX_HELD))
            self.holds[self.depth++] = step;
        else if (!self.unrecorded++ && recording)
            header->gaps |= GAP_TOO_DEEP;
    }
    leave();
}

static void remember_release(const struct step *hold) {
    if (hold->how & MAY_GIVE_UP) {
        /* Under another schedule the attempt fails, and whatever was done with the lock is skipped. */
        for (unsigned index = self.released_count; index--;)
            if (self.released[index].tick > hold->tick)
                self.released[index] = self.released[--self.released_count];
        return;
    }
    struct step *slot = find_released(hold);
    if (!slot && self.released_count < MAX_RELEASED)
        slot = &self.released[self.released_count++];
    if (!slot)
        slot = &self.released[hold->tick % MAX_RELEASED];
    *slot = *hold;
}

void orders_releasing(void *lock, unsigned how) {
    if (!enter())
        return;
    struct step *hold = find_hold(lock);
    if (!likely(hold)) {
        if (self.unrecorded)
            self.unrecorded--;
        else if (how & LOCK_RWLOCK || would_end_a_hold(lock))
            hand_over(lock); /* as when a lock is used as a signal. One unlock too many changes nothing. */
    } else if (hold->under) {
        hold->under--;
    } else {
        if (self.depth == 1)
            self.released_count = 0;
        else if (!(hold->how & LOCK_INHERITED))
            remember_release(hold);
        self.last_released = hold->site;
        remove_hold_at(hold);
    }
    leave();
}

INLINE void add_condition(_Atomic uint64_t *set, const void *condition) {
    if (!(*set & condition_bit(condition)))
        *set |= condition_bit(condition);
}

INLINE struct site *site_at(ref site) {
    return site && recording ? entry_at(site) : NULL;
}

void note_signal(const void *condition) {
    if (!enter())
        return;
    for (unsigned index = 0; index <= self.depth; index++) {
        struct site *site = site_at(index < self.depth ? self.holds[index].site : self.last_released);
        if (site)
            add_condition(&site->signals, condition);
    }
    leave();
}

void orders_woken(const void *condition, const struct callers *callers) {
    if (!enter())
        return;
    struct site *site = site_at(site_of(callers));
    if (site)
        add_condition(&site->woken_by, condition);
    leave();
}

void end_segment(unsigned how, ref other, const struct callers *callers) {
    if (!enter())
        return;
    add_order((struct step){.address = other, .tick = ++self.tick, .site = site_of(callers), .how = how});
    self.segment = new_segment();
    for (unsigned index = 0; index < self.depth; index++)
        self.holds[index].how |= LOCK_INHERITED;
    self.released_count = 0;
    memset(self.lone, 0, sizeof self.lone);
    leave();
}

/* The child gets a record of its own: nothing that its parent did can overlap with it. */
void orders_forked(void) {
    if (self.busy) { /* forked by a signal handler, over a hook that still has the parent's record in hand */
        if (atomic_exchange(&recording, false) && header)
            header->gaps |= GAP_CHILD;
        return;
    }
    int before = errno;
    memset(&self, 0, sizeof self);
    forget_own_thread();
    reset_guard();
    restart_store();
    errno = before;
}
