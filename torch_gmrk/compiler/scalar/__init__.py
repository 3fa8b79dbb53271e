"""The compiler's intermediate form: scalar expressions, their derivatives, and statements."""
