"""Tells by its name whether a field may hold personal data."""

import re

from fastapi_maniflex.model.naming import snake_case

_PERSONAL = re.compile(
    r"(^|_)(e_?mail|phone|mobile|address|street|postal_code|postcode|zip_code|(first|last|full|sur)_?name"
    r"|birth(day|date)?|dob|ssn|social_security|national_id|tax_id|passport|iban|card_number|salary"
    r"|password|secret|token|api_key)\d*($|_)"
)


def looks_personal(name: str) -> bool:
    return bool(_PERSONAL.search(snake_case(name)))
