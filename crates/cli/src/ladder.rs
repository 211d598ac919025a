//! Drawing messages as the rungs of a ladder.

/// Evenly spaced rails, one for each party.
pub struct Rails {
    pub count: usize,
    pub spacing: usize,
}

impl Rails {
    pub fn headings<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> String {
        let line: String = names.into_iter().map(|name| format!("{name:0$}", self.spacing)).collect();
        line.trim_end().to_owned()
    }

    /// An arrow between the rails with these numbers.
    pub fn rung(&self, from: usize, to: usize, label: &str) -> String {
        let rails = |count| format!("{:1$}", "|", self.spacing).repeat(count);
        let (left, right) = (from.min(to), from.max(to));
        let (label, length) = (format!(" {label} "), ((right - left) * self.spacing).saturating_sub(2));
        let arrow = if from < to { format!("|{label:-^length$}>") } else { format!("|<{label:-^length$}") };
        format!("  {}{arrow}{}", rails(left), rails(self.count.saturating_sub(right)).trim_end())
    }
}
