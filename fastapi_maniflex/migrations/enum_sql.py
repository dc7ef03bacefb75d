"""SQL for PostgreSQL's enum types. None of it reads the database first, so it also works with `--sql`."""

from collections.abc import Sequence


def _literal(value: str) -> str:
    return "'" + value.replace("'", "''") + "'"


def _identifier(name: str, schema: str | None = None) -> str:
    return ".".join('"' + part.replace('"', '""') + '"' for part in (schema, name) if part)


def _definition(name: str, labels: Sequence[str], schema: str | None) -> str:
    return f"CREATE TYPE {_identifier(name, schema)} AS ENUM ({', '.join(map(_literal, labels))})"


def _ignoring(condition: str, command: str) -> str:
    """Wrap a command in a block that ignores the error named by `condition`."""
    return f"DO $enum$ BEGIN {command}; EXCEPTION WHEN {condition} THEN NULL; END $enum$"


def create(name: str, labels: Sequence[str], schema: str | None) -> str:
    return _ignoring("duplicate_object", _definition(name, labels, schema))


def drop(name: str, schema: str | None) -> str:
    return _ignoring("dependent_objects_still_exist", f"DROP TYPE IF EXISTS {_identifier(name, schema)}")


def only_adds(old: Sequence[str], new: Sequence[str]) -> bool:
    """Return whether `new` keeps every label of `old`, in the same order."""
    return [label for label in new if label in old] == list(old)


def add(name: str, old: Sequence[str], new: Sequence[str], schema: str | None) -> list[str]:
    """Return the commands that add each new label at its position."""
    commands = []
    for position, label in enumerate(new):
        if label not in old:
            following = next((later for later in new[position:] if later in old), None)
            before = "" if following is None else f" BEFORE {_literal(following)}"
            commands.append(
                f"ALTER TYPE {_identifier(name, schema)} ADD VALUE IF NOT EXISTS {_literal(label)}{before}"
            )
    return commands


def replace(name: str, labels: Sequence[str], schema: str | None) -> str:
    """Return SQL that moves every column to a new type with these labels.

    PostgreSQL cannot remove or reorder a label in place. The SQL fails if a row still has a removed label.
    """
    new = _identifier(name, schema)
    old = _identifier("maniflex_old_enum", schema)
    return f"""DO $enum$
DECLARE used record;
BEGIN
    ALTER TYPE {new} RENAME TO maniflex_old_enum;
    {_definition(name, labels, schema)};
    FOR used IN
        SELECT a.attrelid::regclass AS relation, a.attname, pg_get_expr(d.adbin, d.adrelid) AS fallback,
               CASE WHEN a.atttypid = t.oid THEN '' ELSE '[]' END AS brackets
        FROM pg_type t
        JOIN pg_attribute a ON a.atttypid IN (t.oid, t.typarray) AND NOT a.attisdropped AND a.attinhcount = 0
        JOIN pg_class c ON c.oid = a.attrelid AND c.relkind IN ('r', 'p')
        LEFT JOIN pg_attrdef d ON (d.adrelid, d.adnum) = (a.attrelid, a.attnum)
        WHERE t.oid = {_literal(old)}::regtype
    LOOP
        EXECUTE format(
            'ALTER TABLE %1$s ALTER %2$I DROP DEFAULT, ALTER %2$I TYPE %3$s%4$s '
            'USING %2$I::text%4$s::%3$s%4$s',
            used.relation, used.attname, {_literal(new)}, used.brackets);
        IF used.fallback IS NOT NULL THEN
            EXECUTE format('ALTER TABLE %s ALTER %I SET DEFAULT %s', used.relation, used.attname,
                           replace(used.fallback, 'maniflex_old_enum', {_literal(_identifier(name))}));
        END IF;
    END LOOP;
    DROP TYPE {old};
END $enum$"""
