"""As much of protobuf as Flight SQL needs here: fields that hold bytes, text or a message."""

from io import BytesIO

from backsight._errors import ServerError

_VARINT, _DELIMITED = 0, 2
_FIXED_SIZES = {1: 8, 5: 4}


def encode(fields: dict[int, bytes]) -> bytes:
    return b"".join(_varint(number << 3 | _DELIMITED) + _varint(len(value)) + value for number, value in fields.items())


def decode(message: bytes) -> dict[int, bytes]:
    """The delimited fields, by number. Others are skipped."""
    stream, fields = BytesIO(message), {}
    while stream.tell() < len(message):
        number, wire_type = divmod(_read_varint(stream), 8)
        if wire_type == _DELIMITED:
            fields[number] = _read(stream, _read_varint(stream))
        elif wire_type == _VARINT:
            _read_varint(stream)
        elif wire_type in _FIXED_SIZES:
            _read(stream, _FIXED_SIZES[wire_type])
        else:
            raise ServerError("the node's reply is not protobuf")
    return fields


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _varint(number >> 7)


def _read_varint(stream: BytesIO) -> int:
    number = shift = 0
    while (byte := _read(stream, 1)[0]) & 0x80:
        number |= (byte & 0x7F) << shift
        shift += 7
    return number | byte << shift


def _read(stream: BytesIO, size: int) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise ServerError("the node's reply is cut short")
    return data
