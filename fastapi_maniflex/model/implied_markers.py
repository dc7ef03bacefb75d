"""The markers that a field has without declaring them: those of a primary key, and those given to `"*"`."""

from fastapi_maniflex.model.markers import Encrypted, Filterable, Searchable, Sortable, Upload
from fastapi_maniflex.model.output.exposure import is_masked
from fastapi_maniflex.model.spec import FieldSpec, M, ModelSpec
from fastapi_maniflex.model.types.kinds import UNORDERED, Kind

WILDCARD = "*"


def wildcard_problems(model: ModelSpec) -> list[str]:
    return [
        f'{model.name}: "*" in fields= takes Filterable, Sortable and Searchable. '
        f"Name the fields that should be {type(marker).__name__}"
        for marker in model.wildcard
        if not isinstance(marker, Filterable | Sortable | Searchable)
    ]


def marker_for(model: ModelSpec, field: FieldSpec, marker_type: type[M]) -> M | None:
    """Return a field's own marker of this class, or else the wildcard's if the field can take it."""
    if own := field.marker(marker_type):
        return own
    shared = next((marker for marker in model.wildcard if isinstance(marker, marker_type)), None)
    return shared if shared and _can_take(model, field, marker_type) else None


def _can_take(model: ModelSpec, field: FieldSpec, marker_type: type[M]) -> bool:
    # A filter, a sort or a search would reveal a stored value that responses do not show.
    if not field.readable or field.marker(Encrypted) or field.marker(Upload) or is_masked(model, field):
        return False
    if marker_type is Searchable:
        return field.codec.kind is Kind.TEXT and not (field.codec.has_custom_type or model.view)
    is_opaque = field.codec.kind is Kind.OTHER and field.codec.has_custom_type
    return (
        marker_type is Filterable
        or bool(field.translated)
        or not (field.codec.kind in UNORDERED or is_opaque)
    )


def apply_implied_markers(model: ModelSpec) -> None:
    """Decide which fields are filterable and sortable. Call this once features can hide no more of them."""
    for field in model.fields.values():
        if field.readable:
            is_shown_key = field.is_key and not is_masked(model, field)
            field.filterable = is_shown_key or bool(marker_for(model, field, Filterable))
            is_ordered_key = field.is_key and field.codec.kind not in UNORDERED
            field.sortable = is_ordered_key or bool(marker_for(model, field, Sortable))
