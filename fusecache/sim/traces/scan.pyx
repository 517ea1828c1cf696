"""The loops over every byte of a trace. A field is a span of the text, `starts[i]` to `ends[i]`."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.string cimport memcmp, memcpy

cdef enum:
    QUOTE = 34
    SPACE = 32
    MEMO = 64
    RECORD_BYTES = 48  # of blktrace; the last two give the length of a payload


cdef inline bint is_blank(uint8_t byte) noexcept:
    return byte == SPACE or byte == 9 or byte == 26  # DOS ends a file with 26


cdef inline bint is_line_end(uint8_t byte) noexcept:
    return byte == 10 or byte == 13


cdef inline bint ends_line(const uint8_t* text, Py_ssize_t at) noexcept:
    """True once for each of LF, CRLF and CR."""
    return text[at] == 10 or (text[at] == 13 and text[at + 1] != 10)


def split(bytes whole_lines, uint8_t separator):
    """Cuts text that ends in a line end into rows of fields, without the blanks and quotes around them.

    A space as the separator stands for any run of blanks, and makes quotes ordinary. Empty fields at the end
    of a row, and empty rows, are left out. Stops before a row whose quote is still open.

    Returns the bytes and the lines consumed, each row's line (from 0), each row's first field (and the
    number of fields as one more), and the fields' starts and ends.
    """
    cdef const uint8_t* text = whole_lines
    cdef Py_ssize_t size = len(whole_lines)
    if size and not is_line_end(text[size - 1]):
        raise ValueError("the text must end in a line end")
    arrays = [np.empty(size + 1, np.int32) for _ in range(4)]
    cdef int32_t[::1] lines = arrays[0], firsts = arrays[1], starts = arrays[2], ends = arrays[3]
    cdef Py_ssize_t at = 0, consumed = 0, start, end
    cdef int32_t line = 0, row_line = 0, rows = 0, fields = 0, filled = 0
    firsts[0] = 0
    while at < size:
        while is_blank(text[at]) and (separator == SPACE or text[at] != separator):
            at += 1
        start = at
        if separator == SPACE:
            while not is_blank(text[at]) and not is_line_end(text[at]):
                at += 1
            end = at
        else:
            if text[at] == QUOTE:
                at += 1
                while at < size and (text[at] != QUOTE or text[at + 1] == QUOTE):
                    line += ends_line(text, at)
                    at += 1 + (text[at] == QUOTE)
                if at >= size:
                    break
            while text[at] != separator and not is_line_end(text[at]):
                at += 1
            end = at
            while end > start and is_blank(text[end - 1]):
                end -= 1
            if end - start >= 2 and text[start] == QUOTE and text[end - 1] == QUOTE:
                start += 1
                end -= 1
        starts[fields], ends[fields] = start, end
        fields += 1
        if end > start:
            filled = fields
        if is_line_end(text[at]):
            at += not ends_line(text, at)
            fields = filled
            if fields > firsts[rows]:
                lines[rows] = row_line
                rows += 1
                firsts[rows] = fields
            line += 1
            row_line, consumed = line, at + 1
        at += 1
    fields = firsts[rows]
    return consumed, row_line, arrays[0][:rows], arrays[1][: rows + 1], arrays[2][:fields], arrays[3][:fields]


def plain_numbers(bytes whole_lines, const int32_t[::1] starts, const int32_t[::1] ends, int decimals):
    """Each field times 10^decimals, rounded down; -1 unless it is all digits and the result has at most 18.

    A decimal point is allowed only if `decimals` is above 0.
    """
    cdef const uint8_t* text = whole_lines
    result = np.empty(starts.shape[0], np.int64)
    cdef int64_t[::1] values = result
    cdef Py_ssize_t field
    for field in range(starts.shape[0]):
        values[field] = plain_number(text + starts[field], text + ends[field], decimals)
    return result


cdef inline int64_t plain_number(const uint8_t* at, const uint8_t* end, int decimals) noexcept:
    cdef int64_t value = 0
    cdef int digits = 0
    while at < end and 48 <= at[0] <= 57 and digits + decimals < 18:
        value = 10 * value + at[0] - 48
        digits += 1
        at += 1
    if not digits:
        return -1
    if decimals and at < end and at[0] == 46:
        at += 1
        while at < end and 48 <= at[0] <= 57:
            if decimals:
                value = 10 * value + at[0] - 48
                decimals -= 1
            at += 1
    while decimals:
        value *= 10
        decimals -= 1
    return value if at == end else -1


def distinct_words(bytes whole_lines, const int32_t[::1] starts, const int32_t[::1] ends):
    """The different fields in the order of their first use, and each field's place in that list."""
    cdef const uint8_t* text = whole_lines
    result = np.empty(starts.shape[0], np.int32)
    cdef int32_t[::1] places = result
    cdef int32_t[MEMO] earlier  # by a weak hash, a field to compare with before asking the dictionary
    cdef int32_t field, length, other, memo
    cdef dict words = {}
    for memo in range(MEMO):
        earlier[memo] = -1
    for field in range(starts.shape[0]):
        length = ends[field] - starts[field]
        memo = (text[starts[field]] + 7 * text[ends[field] - (length > 0)] + length) % MEMO
        other = earlier[memo]
        if (
            other >= 0
            and ends[other] - starts[other] == length
            and not memcmp(text + starts[other], text + starts[field], length)
        ):
            places[field] = places[other]
        else:
            places[field] = words.setdefault(whole_lines[starts[field] : ends[field]], len(words))
            earlier[memo] = field
    return list(words), result


def blktrace_records(bytes data, bint is_big_endian):
    """Returns the bytes of the whole records, whether all began as one, and them without their payloads."""
    cdef const uint8_t* text = data
    cdef bytes magic = b"eat\x07" if is_big_endian else b"\x07tae"
    cdef bytearray packed = bytearray(len(data))
    cdef char* target = packed
    cdef Py_ssize_t at = 0, filled = 0, size = len(data), length
    cdef bint is_sound = True
    while at + RECORD_BYTES <= size:
        is_sound = not memcmp(text + at, <const char*>magic, 4)
        length = RECORD_BYTES + 256 * text[at + 47 - is_big_endian] + text[at + 46 + is_big_endian]
        if not is_sound or at + length > size:
            break
        memcpy(target + filled, text + at, RECORD_BYTES)
        filled += RECORD_BYTES
        at += length
    return at, is_sound, packed[:filled]
