//! Models, probability laws and the filter traits for state-space estimation.
