/* The string functions that this library uses, or that the compiler calls for it.
 *
 * libc's would do the job, but a sanitizer intercepts them, and dies if that happens before it has started. */
#include <stddef.h>

/* Link-time optimisation cannot see the calls that the compiler adds later. */
#define KEPT __attribute__((used))

KEPT void *memmove(void *to, const void *from, size_t size) {
    volatile char *target = to; /* or the compiler makes the loop a call of this very function */
    const char *source = from;
    if (target < source)
        for (size_t index = 0; index < size; index++)
            target[index] = source[index];
    else
        while (size--)
            target[size] = source[size];
    return to;
}

KEPT void *memcpy(void *to, const void *from, size_t size) {
    return memmove(to, from, size);
}

KEPT void *memset(void *to, int byte, size_t size) {
    for (volatile char *target = to; size--; target++)
        *target = byte;
    return to;
}

KEPT int memcmp(const void *one, const void *other, size_t size) {
    for (const unsigned char *a = one, *b = other; size--; a++, b++)
        if (*a != *b)
            return *a - *b;
    return 0;
}

size_t strlen(const char *text) {
    size_t length = 0;
    while (text[length])
        length++;
    return length;
}

int strncmp(const char *one, const char *other, size_t limit) {
    for (; limit && *one && *one == *other; limit--)
        one++, other++;
    return limit ? (unsigned char)*one - (unsigned char)*other : 0;
}

int strcmp(const char *one, const char *other) {
    return strncmp(one, other, (size_t)-1);
}

char *stpcpy(char *to, const char *from) {
    while ((*to = *from++))
        to++;
    return to;
}
