/* QEMU's virt board, with a 64-bit ARM. QEMU counts instructions only for a whole machine, so the
 * program runs without Linux, on glibc's libm and on the little else that is in this file. */
#include <stddef.h>

#include "board.h"

/* Turns on the floating-point unit, and catches exceptions, which enter 0x200 into their table. */
__asm__(".text\n .global _start\n .balign 2048\n"
        "_start: ldr x0, =__stack\n mov sp, x0\n"
        " mov x0, #(3 << 20)\n msr cpacr_el1, x0\n"
        " adr x0, _start\n msr vbar_el1, x0\n isb\n b main\n .ltorg\n"
        " .balign 0x200\n b board_fault\n");

#define SET(name, value) __asm__ volatile("msr " #name ", %0\n isb" : : "r"((uint64_t)(value)))
#define GET(name, value) __asm__ volatile("isb\n mrs %0, " #name : "=r"(value))

void board_fault(void) {
    board_exit(BOARD_FAULT);
}

void board_start(void) {
    /* Unaligned access needs the MMU, so the second gigabyte is mapped to itself as plain memory.
     */
    enum { BLOCK = 0x401, PLAIN_MEMORY = 0xFF, FOUR_GIGABYTES = 32, NO_UPPER_HALF = 1 << 23 };
    static const uint64_t table[4] __attribute__((aligned(64))) = {0, (1u << 30) | BLOCK};
    static uint64_t thread[16]; /* where libm keeps errno */
    uint64_t control;
    SET(tpidr_el0, thread);
    SET(mair_el1, PLAIN_MEMORY);
    SET(tcr_el1, FOUR_GIGABYTES | NO_UPPER_HALF);
    SET(ttbr0_el1, table);
    GET(sctlr_el1, control);
    SET(sctlr_el1, control | 1);
}

uint64_t board_nanoseconds(void) {
    uint64_t ticks, rate;
    GET(cntfrq_el0, rate);
    GET(cntvct_el0, ticks);
    return ticks * (1000000000u / rate);
}

void board_spin(uint32_t turns) {
    __asm__ volatile("1: subs %w0, %w0, #1\n bne 1b" : "+r"(turns) : : "cc");
}

intptr_t board_ask(uintptr_t request, const uintptr_t *arguments) {
    register uintptr_t first __asm__("x0") = request;
    register const uintptr_t *second __asm__("x1") = arguments;
    __asm__ volatile("hlt 0xf000" : "+r"(first) : "r"(second) : "memory");
    return (intptr_t)first;
}

/* glibc chooses its versions of these as Linux starts a program. Like those, these move vectors. */
typedef char chunk __attribute__((vector_size(16), aligned(1), may_alias));

void *memmove(void *to, const void *from, size_t bytes) {
    char *a = to;
    const char *b = from;
    if ((uintptr_t)a - (uintptr_t)b >= bytes) {
        for (; bytes >= sizeof(chunk);
             bytes -= sizeof(chunk), a += sizeof(chunk), b += sizeof(chunk))
            *(chunk *)a = *(const chunk *)b;
        if (bytes >= 8) {
            __builtin_memmove(a, b, 8);
            bytes -= 8, a += 8, b += 8;
        }
        while (bytes--)
            *a++ = *b++;
    } else {
        for (; bytes >= 8; bytes -= 8)
            __builtin_memmove(a + bytes - 8, b + bytes - 8, 8);
        while (bytes--)
            a[bytes] = b[bytes];
    }
    return to;
}

void *memcpy(void *to, const void *from, size_t bytes) __attribute__((alias("memmove")));

void *memset(void *to, int value, size_t bytes) {
    char *a = to;
    for (; bytes >= sizeof(chunk); bytes -= sizeof(chunk), a += sizeof(chunk))
        *(chunk *)a = (chunk){0} + (char)value;
    if (bytes >= 8) {
        __builtin_memset(a, value, 8);
        bytes -= 8, a += 8;
    }
    while (bytes--)
        *a++ = (char)value;
    return to;
}

uintptr_t __stack_chk_guard;

void __stack_chk_fail(void) {
    board_fault();
}
