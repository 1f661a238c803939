/* 50,000 functions that nothing calls: 1.2 MB of symbols, and 10 MB in all. */
.macro function
    .type padding_\@, @function
padding_\@:
    .fill 200, 1, 0x90
.endm

.text
.rept 50000
    function
.endr

.section .note.GNU-stack, "", @progbits
