"""The one way through: snapshot -> waits -> holders -> graph -> verdict, then source lines and names."""
