"""All that decides whether a pulse may go out. docs/safety.md maps each rule to its place here."""
