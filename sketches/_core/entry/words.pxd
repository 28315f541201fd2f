# Python values as machine words, for the compiled form of source.py.
#
# Each `read_` function takes only the usual values, and reads them exactly as the function that it names
# does. For any other it returns False, and that function decides. So nothing here refuses an event.

from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_FromStringAndSize, PyByteArray_GET_SIZE
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_GET_SIZE
from cpython.datetime cimport (
    PyDateTime_CheckExact, datetime_day, datetime_hour, datetime_microsecond, datetime_minute, datetime_month,
    datetime_second, datetime_tzinfo, datetime_year, get_utc, import_datetime,
)
from cpython.float cimport PyFloat_AS_DOUBLE
from cpython.long cimport PyLong_AsLongLongAndOverflow
from libc.math cimport rint
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

cdef extern from "Python.h":
    int PyByteArray_Resize(object, Py_ssize_t) except -1
    bint PyUnicode_IS_COMPACT_ASCII(object)
    Py_ssize_t PyUnicode_GET_LENGTH(object)
    void* PyUnicode_DATA(object)
    bytes PyUnicode_AsEncodedString(object, const char*, const char*)


cdef inline int prepare() except -1:
    import_datetime()
    return 0


# A buffer is a bytearray whose first `count` rows are in use. A row is a code, a weight and perhaps a time.
# No Python code runs inside these functions, so no other thread does.


cdef inline int write_row(
    object rows, Py_ssize_t count, Py_ssize_t width, long long code, long long weight, long long time
) except -1:
    if 8 * width * (count + 1) > PyByteArray_GET_SIZE(rows):
        PyByteArray_Resize(rows, 8 * width * (count + min(count + 8, 256)))
    cdef long long* row = <long long*>PyByteArray_AS_STRING(rows) + width * count
    row[0], row[1] = code, weight
    if width > 2:
        row[2] = time
    return 0


cdef inline object column(object rows, Py_ssize_t count, Py_ssize_t width, Py_ssize_t place):
    """A new bytearray; or None for weights that are all 1."""
    cdef long long* cells = <long long*>PyByteArray_AS_STRING(rows) + place
    cdef long long others = 0
    cdef Py_ssize_t i
    if place == 1:
        for i in range(count):
            others |= cells[i * width] ^ 1
        if not others:
            return None
    copy = PyByteArray_FromStringAndSize(NULL, 8 * count)
    cdef long long* out = <long long*>PyByteArray_AS_STRING(copy)
    for i in range(count):
        out[i] = cells[i * width]
    return copy


cdef inline object ascii_texts(list keys):
    """The keys end to end, and where each ends, as two bytearrays. None unless all are text in ASCII."""
    cdef Py_ssize_t i, size = 0, count = len(keys)
    ends = PyByteArray_FromStringAndSize(NULL, 8 * count)
    cdef long long* end = <long long*>PyByteArray_AS_STRING(ends)
    for i in range(count):
        key = keys[i]
        if type(key) is not str or not PyUnicode_IS_COMPACT_ASCII(key):
            return None
        size += PyUnicode_GET_LENGTH(key)
        end[i] = size
    data = PyByteArray_FromStringAndSize(NULL, size)
    for i in range(count):
        key = keys[i]
        size = PyUnicode_GET_LENGTH(key)
        memcpy(PyByteArray_AS_STRING(data) + end[i] - size, PyUnicode_DATA(key), size)
    return data, ends


cdef inline bint read_integer(object value, long long* out) except -1:
    cdef int overflow = 0
    if type(value) is not int:
        return False
    out[0] = PyLong_AsLongLongAndOverflow(value, &overflow)
    return overflow == 0


cdef inline bint read_key(object key, long long* out) except -1:
    """As `keys.fingerprint`."""
    if type(key) is int:
        return read_integer(key, out)
    return _read_parts(<tuple>key, out) if type(key) is tuple else _read_part(key, out)


cdef inline bint _read_parts(tuple key, long long* out) except -1:
    cdef long long[8] parts
    cdef Py_ssize_t i, count = len(key)
    if not 2 <= count <= 8:
        return False
    for i in range(count):
        if not _read_part(key[i], &parts[i]):
            return False
    out[0] = _murmur(<const char*>parts, 8 * count, 2)
    return True


cdef inline bint _read_part(object key, long long* out) except -1:
    if type(key) is str:
        if PyUnicode_IS_COMPACT_ASCII(key):
            out[0] = _of_text(<const char*>PyUnicode_DATA(key), PyUnicode_GET_LENGTH(key))
            return True
        key = PyUnicode_AsEncodedString(key, "utf-8", "surrogatepass")
    if type(key) is bytes:
        out[0] = _of_text(PyBytes_AS_STRING(key), PyBytes_GET_SIZE(key))
        return True
    return read_integer(key, out)


cdef inline uint64_t _of_text(const char* text, Py_ssize_t size) noexcept:
    cdef Py_ssize_t i, first = size > 0 and text[0] == c"-"
    cdef uint64_t digit, number = 0
    if 0 < size - first <= 19 and not (text[first] == c"0" and size > 1):
        for i in range(first, size):
            digit = <uint64_t>(text[i] - c"0")
            if digit > 9:
                break
            number = number * 10 + digit
        else:
            if number < (<uint64_t>1 << 63) + first:
                return 0 - number if first else number
    return _murmur(text, size, 1)


cdef inline uint64_t _murmur(const char* data, Py_ssize_t size, uint64_t seed) noexcept:
    """The first word of MurmurHash3 x64 128, on a little-endian machine."""
    cdef uint64_t h1 = seed, h2 = seed
    cdef Py_ssize_t left = size
    while left >= 16:
        h1 = (_rotate(h1 ^ _first_lane(_word(data, 8)), 27) + h2) * 5 + 0x52DCE729ULL
        h2 = (_rotate(h2 ^ _second_lane(_word(data + 8, 8)), 31) + h1) * 5 + 0x38495AB5ULL
        data += 16
        left -= 16
    h1 ^= _first_lane(_word(data, left)) ^ <uint64_t>size
    h2 ^= (_second_lane(_word(data + 8, left - 8)) if left > 8 else 0) ^ <uint64_t>size
    h1 += h2
    return _avalanche(h1) + _avalanche(h2 + h1)


cdef inline uint64_t _word(const char* data, Py_ssize_t count) noexcept:
    cdef uint64_t word = 0
    cdef Py_ssize_t i
    if count >= 8:
        memcpy(&word, data, 8)
    else:
        for i in range(count):
            word |= <uint64_t><unsigned char>data[i] << (8 * i)
    return word


cdef inline uint64_t _rotate(uint64_t x, int bits) noexcept:
    return x << bits | x >> (64 - bits)


cdef inline uint64_t _first_lane(uint64_t x) noexcept:
    return _rotate(x * 0x87C37B91114253D5ULL, 31) * 0x4CF5AD432745937FULL


cdef inline uint64_t _second_lane(uint64_t x) noexcept:
    return _rotate(x * 0x4CF5AD432745937FULL, 33) * 0x87C37B91114253D5ULL


cdef inline uint64_t _avalanche(uint64_t x) noexcept:
    x = (x ^ x >> 33) * 0xFF51AFD7ED558CCDULL
    x = (x ^ x >> 33) * 0xC4CEB9FE1A85EC53ULL
    return x ^ x >> 33


cdef inline bint read_time(object time, long long* out) except -1:
    """As `units.instant`, for seconds from 1970 to the year 8300, and for datetimes in UTC or naive."""
    cdef long long whole = 0
    cdef double seconds
    if type(time) is float:
        seconds = PyFloat_AS_DOUBLE(time)
        if not 0 <= seconds < 2e11:
            return False
        whole = <long long>seconds
        out[0] = whole * 1000000 + <long long>rint((seconds - whole) * 1e6)
    elif read_integer(time, &whole):
        if not 0 <= whole < 200000000000LL:
            return False
        out[0] = whole * 1000000
    elif PyDateTime_CheckExact(time) and (datetime_tzinfo(time) is None or datetime_tzinfo(time) is get_utc()):
        whole = _days(datetime_year(time), datetime_month(time), datetime_day(time))
        whole = ((whole * 24 + datetime_hour(time)) * 60 + datetime_minute(time)) * 60 + datetime_second(time)
        out[0] = whole * 1000000 + datetime_microsecond(time)
    else:
        return False
    return True


cdef inline long long _days(unsigned int year, unsigned int month, unsigned int day) noexcept:
    """Since 1970. Years are counted from March, so that a leap day comes last."""
    if month <= 2:
        year, month = year - 1, month + 12
    return <long long>(365 * year + year // 4 - year // 100 + year // 400 + (153 * month - 457) // 5 + day) - 719469
