/* 100 MB of x86-64 code that nothing calls: 200,000 functions, each with a symbol and an unwind entry. */
.macro function
    .type ballast_\@, @function
ballast_\@:
    .cfi_startproc
    .fill 499, 1, 0x90
    ret
    .cfi_endproc
    .size ballast_\@, . - ballast_\@
.endm

.text
.rept 200000
    function
.endr

.section .note.GNU-stack, "", @progbits
