"""Small helpers that every part may use, one module a subject. They import no other part."""
