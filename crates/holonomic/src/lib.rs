//! D-modules in exact arithmetic: Weyl algebra, Groebner bases, integration, Pfaffian systems.
