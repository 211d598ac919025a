fn main(){print!("{}", ims_operator::crd::yaml())}
