//! Straight-line programs whose every register is a sum of products of earlier ones.

use std::ops::Range;

/// A number that is not known yet: `scale` times a register.
#[derive(Clone, Copy, Debug)]
pub(super) struct Symbol {
    register: u32,
    scale: f64,
}

impl Symbol {
    pub(crate) const ONE: Self = Self::input(0);

    pub(crate) const fn input(register: usize) -> Self {
        Self {
            register: register as u32,
            scale: 1.0,
        }
    }

    pub(crate) fn scaled(self, factor: f64) -> Self {
        Self {
            scale: self.scale * factor,
            ..self
        }
    }

    pub(crate) fn times(self, other: Self) -> Product {
        let (a, b) = (self.register, other.register);
        Product {
            registers: [a.min(b), a.max(b)],
            scale: self.scale * other.scale,
        }
    }
}

/// `scale` times two registers.
#[derive(Clone, Copy, Debug)]
pub(super) struct Product {
    pub registers: [u32; 2],
    pub scale: f64,
}

/// Records a program. All inputs are declared before the first sum.
#[derive(Debug)]
pub(super) struct Recorder {
    inputs: usize,
    products: Vec<Product>,
    ends: Vec<usize>,
}

impl Recorder {
    pub(crate) fn new() -> Self {
        // Register 0 holds the number 1.
        Self {
            inputs: 1,
            products: Vec::new(),
            ends: vec![0],
        }
    }

    /// Reserves registers that the caller fills before each run.
    pub(crate) fn inputs(&mut self, count: usize) -> Range<usize> {
        debug_assert!(self.products.is_empty());
        self.inputs += count;
        self.inputs - count..self.inputs
    }

    /// The sum of some products, among which equal pairs of registers are adjacent.
    pub(crate) fn sum(&mut self, products: impl Iterator<Item = Product>) -> Symbol {
        let start = self.products.len();
        for product in products {
            match self.products[start..].last_mut() {
                Some(last) if last.registers == product.registers => last.scale += product.scale,
                _ => self.products.push(product),
            }
        }
        if let [
            Product {
                registers: [0, register],
                scale,
            },
        ] = self.products[start..]
        {
            self.products.pop();
            return Symbol { register, scale };
        }
        self.ends.push(self.products.len());
        Symbol::input(self.inputs + self.ends.len() - 2)
    }

    /// The program that writes each symbol to its place in the output, less what none of them needs.
    pub(crate) fn finish(self, mut outputs: Vec<(usize, Symbol)>) -> Program {
        let mut sums = self.needed_sums(&outputs);
        // Sums of one depth do not wait for each other, so the processor overlaps them.
        let mut depths = vec![0_u32; self.inputs + self.ends.len() - 1];
        for (register, sum) in &sums {
            let factors = sum.iter().flat_map(|product| product.registers);
            depths[*register] = 1 + factors.map(|r| depths[r as usize]).max().unwrap_or(0);
        }
        sums.sort_by_key(|(register, sum)| (depths[*register], sum.len()));

        let mut renamed: Vec<u32> = (0..depths.len() as u32).collect();
        let (mut products, mut lengths) = (Vec::new(), Vec::new());
        for (register, sum) in sums {
            renamed[register] = (self.inputs + lengths.len()) as u32;
            lengths.push(sum.len() as u32);
            products.extend(sum.iter().map(|product| Product {
                registers: product.registers.map(|register| renamed[register as usize]),
                scale: product.scale,
            }));
        }
        for (_, symbol) in &mut outputs {
            symbol.register = renamed[symbol.register as usize];
        }
        let mut registers = vec![0.0; self.inputs + lengths.len()];
        registers[0] = 1.0;
        Program {
            registers,
            products,
            lengths,
            outputs,
        }
    }

    /// The sums that `outputs` need, in order, each with its register. One whose only use is to be added
    /// to another becomes a part of that other.
    fn needed_sums(&self, outputs: &[(usize, Symbol)]) -> Vec<(usize, Vec<Product>)> {
        let registers = self.inputs..self.inputs + self.ends.len() - 1;
        let sum_in = |register: usize| {
            let index = register - self.inputs;
            &self.products[self.ends[index]..self.ends[index + 1]]
        };
        let mut uses = vec![0_u32; registers.end];
        for (_, symbol) in outputs {
            uses[symbol.register as usize] += 1;
        }
        for register in registers.clone().rev() {
            if uses[register] > 0 {
                let factors = sum_in(register).iter().flat_map(|p| p.registers);
                factors.for_each(|factor| uses[factor as usize] += 1);
            }
        }
        let (mut sums, mut pending) = (Vec::new(), Vec::new());
        for register in registers.clone().rev() {
            if uses[register] == 0 {
                continue;
            }
            let mut sum = Vec::new();
            pending.extend_from_slice(sum_in(register));
            while let Some(product) = pending.pop() {
                let [left, right] = product.registers.map(|register| register as usize);
                if left == 0 && registers.contains(&right) && uses[right] == 1 {
                    uses[right] = 0;
                    pending.extend(sum_in(right).iter().map(|part| Product {
                        scale: part.scale * product.scale,
                        ..*part
                    }));
                } else {
                    sum.push(product);
                }
            }
            sums.push((register, sum));
        }
        sums.reverse();
        sums
    }
}

/// A recorded computation, with its registers.
#[derive(Clone, Debug)]
pub(super) struct Program {
    registers: Vec<f64>,
    products: Vec<Product>,
    lengths: Vec<u32>,
    outputs: Vec<(usize, Symbol)>,
}

impl Program {
    /// The number of products in a run.
    pub(super) fn cost(&self) -> usize {
        self.products.len()
    }

    #[inline]
    pub(super) fn inputs_mut(&mut self, range: &Range<usize>) -> &mut [f64] {
        &mut self.registers[range.clone()]
    }

    /// Computes the outputs. The rest of `out` becomes zero.
    pub(super) fn run(&mut self, out: &mut [f64]) {
        let registers = self.registers.as_mut_slice();
        let first = registers.len() - self.lengths.len();
        let mut rest = self.products.as_slice();
        for (index, &length) in self.lengths.iter().enumerate() {
            let products;
            (products, rest) = rest.split_at(length as usize);
            let mut sum = 0.0;
            for &Product {
                registers: [a, b],
                scale,
            } in products
            {
                sum += scale * registers[a as usize] * registers[b as usize];
            }
            registers[first + index] = sum;
        }
        out.fill(0.0);
        for &(place, symbol) in &self.outputs {
            out[place] = symbol.scale * registers[symbol.register as usize];
        }
    }
}
